//! Watching the database, and what the other nodes of a cluster do to the journal.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_store::Result;

use crate::backing::Backing;
use crate::database::DatabaseError;
use crate::manifest::Manifest;

const PING: Duration = Duration::from_secs(1);
const PING_WHILE_AWAY: Duration = Duration::from_millis(50);
/// A node of a cluster looks at the whole journal this often.
const SURVEY: Duration = Duration::from_millis(500);

/// What nodes tell each other. These are only hints, so they may be lost. No notice of the server's starts with `0xff`.
const HURRY: Bytes = Bytes::from_static(b"\xff\x04hurry");
const NEWS: Bytes = Bytes::from_static(b"\xff\x04news");

impl Backing {
    /// Tells the applier that someone waits for it.
    pub(crate) fn hurry(&self) {
        if self.is_applier() {
            self.is_hurried.set(true);
            self.work.notify();
        } else {
            self.inner.broadcast(HURRY);
        }
    }

    /// Tells the waiters on all nodes that the progress or the manifest has changed.
    pub(crate) fn tell_news(&self) {
        self.changed.notify();
        self.inner.broadcast(NEWS);
    }

    /// Acts on what another node has broadcast, and says whether it was meant for this.
    pub(crate) fn take_notice(&self, notice: &Bytes) -> bool {
        if *notice == HURRY {
            self.is_hurried.set(true);
        } else if *notice == NEWS {
            self.has_news.set(true);
        } else {
            return false;
        }
        self.work.notify();
        true
    }

    pub(crate) async fn keep_watching_database(&self) {
        loop {
            let outcome = self.call(self.database.ping()).await;
            if matches!(outcome, Err(DatabaseError::Denied(_))) {
                self.handle().sleep(PING).await;
            } else if self.is_away() {
                self.handle().sleep(PING_WHILE_AWAY).await;
            } else {
                self.handle().timeout(PING, self.changed.until(|| self.is_away())).await;
            }
        }
    }

    async fn read_news(&self, surveys: bool) -> Result<()> {
        self.journal.load_progress().await?;
        self.changed.notify();
        if let Some(manifest) = Manifest::load(&*self.inner).await? {
            self.flushed_at.set(self.flushed_at.get().max(manifest.flushed_at));
        }
        if surveys {
            self.journal.load_heads().await?;
            self.journal.find_oldest().await?;
        }
        Ok(())
    }

    pub(crate) async fn keep_watching_cluster(self: Rc<Self>) {
        let handle = self.handle();
        let mut surveyed_at = handle.now();
        while !self.inner.is_sole_writer() {
            handle.timeout(SURVEY, self.work.until(|| self.has_news.take())).await;
            let surveys = handle.now() - surveyed_at >= SURVEY;
            if surveys {
                surveyed_at = handle.now();
            }
            if let Err(error) = self.read_news(surveys).await {
                tracing::debug!("the journal's progress could not be read: {error}");
            }
        }
    }
}
