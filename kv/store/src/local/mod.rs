//! One shard in this process. One clock stamps every read and write, so timestamps never arrive late, and a
//! transaction is validated and applied as one atomic write with no wait between.
//!
//! This file keeps the time; `reads` and `commits` have the other roles.

mod commits;
mod reads;

use std::cell::RefCell;
use std::future::ready;
use std::rc::Rc;
use std::time::Duration;

use semel_ftl::{Ftl, GroupCensus, Stats, Ticket, Timestamp};
use semel_runtime::Handle;
use semel_txn::Watermark;

use crate::blind_writes::LazyValidator;
use crate::databases::DATABASES_KEY;
use crate::timeline::{Timeline, read_eras};
use crate::{Admin, Counters, Databases, Durability, Era, Error, Pending, Result, Scope, Timekeeper};
pub use commits::refresh;

/// The store of an image that has one log.
pub struct Local {
    handle: Handle,
    ftl: Ftl,
    timeline: Timeline,
    validator: RefCell<LazyValidator>,
    /// Holds the open snapshots.
    watermark: RefCell<Watermark>,
    counters: Counters,
}

impl Local {
    /// A store on `ftl` that keeps old versions readable for `retain`, space allowing.
    pub async fn open(handle: &Handle, ftl: Ftl, retain: Duration) -> Rc<Self> {
        let timeline = Timeline::new(retain);
        let eras = read_eras(&ftl).await;
        let tables = ftl.history(DATABASES_KEY, usize::MAX).await.map_err(Error::from);
        let horizon = ftl.horizon();
        timeline.restore(handle, horizon, eras, tables);
        Rc::new(Self {
            handle: handle.clone(),
            ftl,
            timeline,
            validator: LazyValidator::new(horizon).into(),
            watermark: Watermark::new(Duration::ZERO).into(),
            counters: Counters::default(),
        })
    }

    /// Where the watermark may be at `now`.
    fn oldest_needed(&self, now: Timestamp) -> Timestamp {
        self.watermark.borrow_mut().at(self.timeline.retained_from(now))
    }

    fn advance_watermark(&self) {
        let now = self.now();
        self.ftl.advance_watermark(self.oldest_needed(now));
        self.ftl.limit_watermark(now);
    }

    async fn promise(&self, at: Timestamp) -> Result<()> {
        self.timeline.promise(&self.handle, at, async |horizon| Ok(self.ftl.promise(horizon).await?)).await
    }
}

impl Timekeeper for Local {
    fn handle(&self) -> &Handle {
        &self.handle
    }

    fn now(&self) -> Timestamp {
        self.timeline.now(&self.handle)
    }

    fn era(&self, at: Timestamp) -> Era {
        self.timeline.clock.era(at)
    }

    fn databases(&self, at: Timestamp) -> Databases {
        self.timeline.swaps.at(at)
    }

    fn is_clock_stopped(&self) -> bool {
        self.timeline.priority.is_clock_stopped()
    }

    fn catch_up<'a>(&'a self, _scope: &'a Scope) -> Pending<'a, ()> {
        Box::pin(ready(Ok(())))
    }

    fn fix_time(&self, at: Timestamp, _for_all_keys: bool) -> Pending<'_, ()> {
        Box::pin(async move {
            self.timeline.reach(&self.handle, at).await?;
            // The retention time passes whether or not anything is written.
            if at < self.oldest_needed(self.now()) {
                self.advance_watermark();
            }
            if at < self.ftl.watermark() {
                return Err(Error::TooOld);
            }
            self.promise(at).await
        })
    }

    fn pin(&self, at: Timestamp) {
        self.watermark.borrow_mut().pin(at);
    }

    fn unpin(&self, at: Timestamp) {
        self.watermark.borrow_mut().unpin(at);
    }
}

impl Durability for Local {
    fn ticket(&self) -> Ticket {
        self.ftl.ticket()
    }

    fn is_durable(&self, ticket: Ticket) -> bool {
        self.ftl.is_durable(ticket)
    }

    fn durable(&self, ticket: Ticket) -> Pending<'_, ()> {
        Box::pin(async move { Ok(self.ftl.durable(ticket).await?) })
    }
}

impl Admin for Local {
    fn counters(&self) -> &Counters {
        &self.counters
    }

    fn stats(&self) -> Stats {
        self.advance_watermark();
        self.ftl.stats()
    }

    fn own_ftl(&self) -> Option<Ftl> {
        Some(self.ftl.clone())
    }

    fn own_census(&self, at: Timestamp) -> Pending<'_, GroupCensus> {
        Box::pin(async move {
            let census = self.ftl.census_by_group(at).await?;
            self.promise(census.last_expiry).await?;
            Ok(census)
        })
    }

    fn close(&self) -> Pending<'_, ()> {
        Box::pin(async {
            // What has expired unseen stays so too. A store that cannot write that down must still close.
            let _ = self.ftl.promise(self.now()).await;
            Ok(self.ftl.close().await?)
        })
    }
}

#[cfg(test)]
mod tests {
    use semel_runtime::Runtime;

    use semel_txn::Proposal;

    use super::*;
    use crate::{ALONE, Store, run};

    const PAUSE: Duration = Duration::from_millis(500);

    #[test]
    fn others_neither_move_a_stopped_clock_nor_write_by_it() -> Result<()> {
        let runtime = Runtime::simulated();
        let handle = runtime.handle();
        let store: Rc<dyn Store> = runtime.block_on(Local::open(&handle, Ftl::in_memory(), PAUSE));
        let scope = Scope { keys: None, writes: true };
        runtime.block_on(async {
            let turn = store.take_turn(&scope, ALONE + 1, &Proposal::default()).await?;
            let stopped = store.now();
            let holder = async {
                handle.sleep(PAUSE).await;
                assert_eq!(store.now(), stopped);
                drop(turn);
            };
            let reader = store.fix_time(stopped + PAUSE / 10, false);
            let writer = run(&store, &scope, async |txn| Ok(txn.time()));
            let ((), read, (began, _)) = futures_util::future::join3(holder, reader, writer).await;
            assert!(began? >= stopped + PAUSE);
            read
        })
    }
}
