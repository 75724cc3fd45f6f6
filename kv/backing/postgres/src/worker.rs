//! The thread that runs the client. It ends when its [`Worker`] is dropped.

use semel_backing::{Call, DatabaseError};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::errors::Result;

pub(crate) struct Worker {
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Worker {
    pub(crate) fn start() -> Result<Self> {
        let failed = |error| DatabaseError::HeldUp(format!("its client cannot start: {error}"));
        let runtime = Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("postgres".into());
        thread.spawn(move || runtime.block_on(stopped)).map_err(failed)?;
        Ok(Self { runtime: handle, _stop: stop })
    }

    /// Starts `work`, which runs to its end even if the call is dropped.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Call<T> {
        let task = self.runtime.spawn(work);
        Box::pin(async {
            task.await.map_err(|error| DatabaseError::Away(format!("its client failed: {error}")))?
        })
    }
}
