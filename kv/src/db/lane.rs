//! The way to one of a store's threads, and what that thread does for the library.

use std::rc::Rc;

use semel_runtime::Lender;
use semel_store::{Job, Store};
use tokio::sync::{mpsc, oneshot};

use super::direct::Direct;
use super::jobs::Jobs;
use crate::{Error, Result};

enum Message {
    Run { job: Job, delays_close: bool },
    Close,
}

pub(super) struct Lane {
    messages: mpsc::UnboundedSender<Message>,
    /// The store, unless it is a cluster's, for the times when the thread has nothing to do.
    pub(super) direct: Option<Direct>,
}

/// The thread's end of a lane.
pub(super) struct Server {
    jobs: Rc<Jobs>,
    lender: Option<Lender<Jobs>>,
    messages: mpsc::UnboundedReceiver<Message>,
}

impl Lane {
    /// A lane to this thread.
    pub(super) fn open(store: Rc<dyn Store>) -> (Self, Server) {
        let (sender, messages) = mpsc::unbounded_channel();
        let jobs = Rc::new(Jobs::new(store));
        let (lender, loan) =
            jobs.store.is_sole_writer().then(|| jobs.store.handle().lend(jobs.clone())).unzip();
        (Self { messages: sender, direct: loan.map(Direct) }, Server { jobs, lender, messages })
    }

    /// A lane to each of the store's other threads, and word of when each has finished its jobs after a close.
    pub(super) async fn open_others(store: &dyn Store) -> Result<(Vec<Self>, Vec<oneshot::Receiver<()>>)> {
        let mut lanes = Vec::new();
        let mut endings = Vec::new();
        let Some(partitions) = store.partitions() else { return Ok((lanes, endings)) };
        for thread in 1..partitions.threads() {
            let (opened, lane) = oneshot::channel();
            let (ended, ending) = oneshot::channel();
            let serve = async move |store| {
                let (lane, server) = Self::open(store);
                drop(opened.send(lane));
                server.run().await;
                drop(ended);
            };
            partitions.run_on_thread(thread, Box::new(|store| Box::pin(serve(store))));
            lanes.push(lane.await.map_err(|_| Error::Closed)?);
            endings.push(ending);
        }
        Ok((lanes, endings))
    }

    pub(super) fn send(&self, job: Job, delays_close: bool) -> Result<()> {
        self.messages.send(Message::Run { job, delays_close }).map_err(|_| Error::Closed)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.messages.is_closed()
    }

    pub(super) fn close(&self) {
        // The thread may have ended already, and then its result says why.
        let _ = self.messages.send(Message::Close);
    }
}

impl Server {
    /// Runs jobs until the lane is closed, and then finishes those in progress.
    pub(super) async fn run(self) {
        let Self { jobs, lender, mut messages } = self;
        while let Some(Message::Run { job, delays_close }) = messages.recv().await {
            jobs.store.handle().spawn(jobs.task(job, delays_close)).detach();
        }
        drop(messages);
        drop(lender);
        jobs.finished().await;
    }
}
