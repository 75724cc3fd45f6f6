//! Peers whose calls block, with a thread for each client.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;

use super::Side;
use crate::ledger::Ledger;
use crate::work::{Call, Client, Get, Put, Sample, Turn, Work};

/// The threads, and the keys in each call, that are tried for gets with 128 in flight.
const GET_SHAPES: [(usize, usize); 6] = [(2, 1), (16, 1), (32, 1), (128, 1), (16, 8), (32, 4)];

pub(crate) trait Blocking: Sync {
    const NAME: &str;

    fn settings(&self) -> String;
    /// Reads the keys with one call if the store has one, and shows each value to `client`.
    fn get(&self, gets: &[Get], client: &mut Client) -> anyhow::Result<()>;
    /// Writes with one durable commit.
    fn put(&self, puts: &[Put]) -> anyhow::Result<()>;
    /// Whether it is flushing or compacting.
    fn is_busy(&self) -> bool;
}

pub(crate) struct Threads<S> {
    store: S,
    ledger: Arc<Ledger>,
    get_shape: Option<(usize, usize)>,
}

impl<S: Blocking> Threads<S> {
    pub(crate) fn new(store: S, keys: u64) -> Self {
        Self { store, ledger: Ledger::new(keys).into(), get_shape: None }
    }

    /// Finds the threads and the batch with which the store reads fastest.
    pub(crate) fn tune_gets(&mut self) -> anyhow::Result<()> {
        let mut best = 0.0;
        for (seed, (clients, batch)) in (1000..).zip(GET_SHAPES) {
            let rate = self
                .measure(Work { batch, seed, ..Work::new(clients, 100, Duration::from_millis(500)) })?
                .per_sec;
            if rate > best {
                (best, self.get_shape) = (rate, Some((clients, batch)));
            }
        }
        Ok(())
    }

    fn drive(&self, mut client: Client) -> anyhow::Result<Client> {
        while let Some(call) = client.next_call() {
            match call {
                Call::Gets(gets) => self.store.get(&gets, &mut client)?,
                Call::Puts(puts) => self.store.put(&puts).map(|()| client.acknowledged(&puts))?,
            }
        }
        Ok(client)
    }

    fn measure(&self, work: Work) -> anyhow::Result<Sample> {
        let turn = Turn::start(work, &self.ledger)?;
        let clients = std::thread::scope(|scope| {
            let threads: Vec<_> = turn.clients().map(|client| scope.spawn(|| self.drive(client))).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().map_err(|_| anyhow!("a client panicked"))?)
                .collect::<anyhow::Result<_>>()
        })?;
        // Compaction must not run into the next side's turn. One job can follow another after a moment.
        let is_busy = |_| {
            std::thread::sleep(Duration::from_millis(20));
            self.store.is_busy()
        };
        turn.finish(clients, || while (0..3).any(is_busy) {})
    }
}

impl<S: Blocking> Side for Threads<S> {
    fn name(&self) -> &'static str {
        S::NAME
    }

    fn settings(&self) -> String {
        let shape = self.get_shape.map(|(threads, keys)| {
            format!(", but its best for uniform gets: {threads} threads, {keys} a call")
        });
        format!("{}; a thread for each client{}", self.store.settings(), shape.unwrap_or_default())
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let shape = self.get_shape.filter(|_| work.get_percent == 100 && work.clients > 1);
        self.measure(shape.map_or(work, |(clients, batch)| Work { clients, batch, ..work }))
    }
}
