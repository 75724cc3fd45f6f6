//! The calls that run as tasks beside the store.

use std::rc::Rc;

use semel_runtime::Signal;
use semel_store::{Job, Store};

pub(super) struct Jobs {
    pub(super) store: Rc<dyn Store>,
    /// Each job that must finish before the store closes holds a clone.
    running: Rc<Signal>,
}

impl Jobs {
    pub(super) fn new(store: Rc<dyn Store>) -> Self {
        Self { store, running: Rc::default() }
    }

    /// The task that runs `job`.
    pub(super) fn task(&self, job: Job, delays_close: bool) -> impl Future<Output = ()> + use<> {
        let job = job(self.store.clone());
        let running = delays_close.then(|| self.running.clone());
        async move {
            job.await;
            if let Some(running) = running {
                running.notify();
            }
        }
    }

    /// Waits for the jobs that delay a close.
    pub(super) async fn finished(&self) {
        self.running.until(|| Rc::strong_count(&self.running) == 1).await;
    }
}
