//! A few connections for one purpose. Each purpose has its own, so that none can starve another.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use semel_backing::DatabaseError;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::connection::Connection;
use crate::errors::{Result, classify};
use crate::target::Target;

/// These fix the text forms of values. A commit must be on disk, because the journal is trimmed after it.
const COMMON_SETTINGS: &str = "
    SET datestyle = 'ISO, MDY'; SET timezone = 'UTC'; SET intervalstyle = 'postgres';
    SET extra_float_digits = 1; SET bytea_output = 'hex'; SET standard_conforming_strings = on;
    SET default_transaction_isolation = 'read committed';
    SET lock_timeout = '2s'; SET idle_in_transaction_session_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// The server gets this long to report its own timeout, before it counts as away.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    pub(crate) connections: usize,
    /// How long a call may take.
    pub(crate) limit: Duration,
    pub(crate) settings: &'static str,
}

pub(crate) struct Pool {
    target: Arc<Target>,
    purpose: Purpose,
    idle: Mutex<Vec<Connection>>,
    permits: Semaphore,
}

impl Pool {
    pub(crate) fn new(target: &Arc<Target>, purpose: Purpose) -> Arc<Self> {
        let permits = Semaphore::new(purpose.connections);
        Arc::new(Self { target: target.clone(), purpose, idle: Mutex::default(), permits })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle();
        idle.retain(|connection| !connection.client.is_closed());
        idle.pop()
    }

    async fn within_limit<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let silent = |_| DatabaseError::Away(format!("{} does not answer", self.target.address()));
        timeout(self.purpose.limit + GRACE, work).await.map_err(silent)?
    }

    async fn connect(&self) -> Result<Connection> {
        let client = self.target.connect().await?;
        let Purpose { limit, settings, .. } = self.purpose;
        let settings =
            format!("{COMMON_SETTINGS}; SET statement_timeout = {}; {settings}", limit.as_millis());
        self.within_limit(async { client.batch_execute(&settings).await.map_err(classify) }).await?;
        Ok(Connection::new(client))
    }

    /// Runs `work` on a connection, which it must leave outside any transaction unless that is lost.
    pub(crate) async fn run<T>(
        &self,
        work: impl for<'a> FnOnce(&'a mut Connection) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let permit = timeout(self.purpose.limit, self.permits.acquire()).await;
        let _permit =
            permit.map_err(|_| DatabaseError::HeldUp("all of Semel's connections are busy".into()))?;
        let mut connection = match self.take_idle() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let outcome = self.within_limit(work(&mut connection)).await;
        match &outcome {
            Ok(_) => {}
            Err(DatabaseError::Away(_)) => {
                // The others are likely to be lost too, and may not have noticed.
                self.idle().clear();
                return outcome;
            }
            Err(_) => connection.forget_schema(),
        }
        self.idle().push(connection);
        outcome
    }
}
