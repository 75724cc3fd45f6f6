//! The counts of keys in INFO, which are those on this process's flash.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use semel_ftl::{FtlKind, GroupCensus};
use semel_runtime::Instant;
use semel_store::{Store, Transaction};

/// SkimpyFTL reads every key to count them. Past about this many, it does so in the background.
const COUNTED_AT_ONCE: u64 = 20_000;
/// After such a count, it rests this many times as long.
const REST_FACTOR: u32 = 20;

pub(super) struct KeyCounts {
    ftl: FtlKind,
    last: RefCell<Option<GroupCensus>>,
    /// When the next count in the background may begin. `None` while one runs.
    rests_until: Cell<Option<Instant>>,
    /// What the FTL had counted as expired when the statistics began.
    expired_before: Cell<u64>,
}

async fn count(store: &Rc<dyn Store>) -> Option<GroupCensus> {
    let snapshot = Transaction::holding(store.clone());
    store.own_census(snapshot.time()).await.ok()
}

impl KeyCounts {
    pub(super) fn new(ftl: FtlKind) -> Self {
        Self {
            ftl,
            last: RefCell::default(),
            rests_until: Some(Instant::default()).into(),
            expired_before: Cell::new(0),
        }
    }

    /// The keys now, or where that is dear, at the last count. `None` before the first.
    pub(super) async fn census(self: &Rc<Self>, store: &Rc<dyn Store>) -> Option<GroupCensus> {
        if self.ftl != FtlKind::Skimpy || store.stats().keys < COUNTED_AT_ONCE {
            let census = count(store).await;
            self.last.replace(census);
        } else if self.rests_until.get().is_some_and(|until| until <= store.handle().now()) {
            self.rests_until.set(None);
            store.handle().spawn(self.clone().count_in_background(store.clone())).detach();
        }
        self.last.borrow().clone()
    }

    async fn count_in_background(self: Rc<Self>, store: Rc<dyn Store>) {
        let started = store.handle().now();
        if let Some(census) = count(&store).await {
            self.last.replace(Some(census));
        }
        let now = store.handle().now();
        self.rests_until.set(Some(now + (now - started) * REST_FACTOR));
    }

    /// The keys that have expired since the statistics began, if the FTL knows.
    pub(super) fn expired(&self, census: &GroupCensus) -> Option<u64> {
        Some(census.expired?.saturating_sub(self.expired_before.get()))
    }

    pub(super) async fn reset_expired(&self, store: &Rc<dyn Store>) {
        if self.ftl != FtlKind::Skimpy {
            let census = count(store).await;
            self.expired_before.set(census.and_then(|census| census.expired).unwrap_or(0));
        }
    }
}
