//! A primary's side of reads on backups: their leases, and the commit mark.
//!
//! A record stays pending until every backup that may hold a lease has it. One that falls behind is not renewed, so it holds
//! writes up only until its lease is over, with or without etcd. That lease ends within the primary's own, which a
//! successor waits out.

use std::time::Duration;

use semel_ftl::Timestamp;

use super::Primary;
use super::follower::Follower;
use crate::PlantedBug;
use crate::map::{NodeId, Reads};
use crate::protocol::{ReadLease, Response};
use crate::timing::{HEARTBEAT, LATENESS, READ_LEASE, READER_LAG};

/// A lease is honoured for this much longer, since clocks may run at slightly different rates.
const DRIFT: Duration = Duration::from_millis(10);

impl Primary {
    /// The followers that may hold a lease.
    pub(super) fn readers(&self) -> u64 {
        if self.router.protocols.reads == Reads::Primary {
            return 0;
        }
        let now = self.router.handle.now();
        let readers = self.mask(|follower| follower.may_read(now));
        if self.router.has_bug(PlantedBug::SkipInvalidation) {
            return readers & readers.wrapping_sub(1);
        }
        readers
    }

    /// Ends the wait of the records that only a backup without a lease lacks.
    pub(super) fn expire_read_leases(&self) {
        if self.router.protocols.reads == Reads::Any {
            self.horizons.borrow_mut().expire(self.router.uptime());
            self.count_acknowledgements_again();
        }
    }

    /// Gives later transactions more time, if a mark has refused the one at `at`.
    pub(super) fn note_too_early(&self, at: Timestamp) {
        self.commit_mark.borrow_mut().note_refusal(at, self.router.wall(), self.router.uptime(), LATENESS);
    }

    /// Bars writes up to as late a time as it can, of which every follower has every record, and returns that.
    fn advance_mark(&self) -> Option<Timestamp> {
        let limit = self.commit_mark.borrow().limit(self.router.wall(), self.router.uptime());
        let mark = self.before_open_records(limit);
        // Backups will read at it, so it counts as a read of every key.
        if !self.may_serve(mark) {
            return None;
        }
        self.validator.borrow_mut().note_scan(mark);
        self.commit_mark.borrow_mut().note_given(mark);
        Some(mark)
    }

    /// Has every record wait for a backup for `length` from now.
    fn make_records_wait(&self, backup: &Follower, length: Duration) {
        let now = self.router.handle.now();
        if !backup.may_read(now) {
            backup.awaited_from.set(self.end());
        }
        backup.reads_until.set(backup.reads_until.get().max(now + length + DRIFT));
    }

    pub(super) async fn lease_reads(&self, node: NodeId) -> Response {
        let backup = self.backups().into_iter().find(|backup| backup.node == node);
        let Some(backup) = backup.filter(|_| self.router.protocols.reads == Reads::Any) else {
            return Response::Elsewhere;
        };
        if !self.may_serve(Timestamp::ZERO) || self.lag(&backup) > READER_LAG {
            return Response::Busy;
        }
        let own = self.lease();
        let length = (own.until - self.router.handle.now()).min(READ_LEASE);
        self.make_records_wait(&backup, length);
        let horizon =
            self.horizons.borrow_mut().promise(own.horizon(), self.router.uptime() + length + DRIFT);
        // The earlier records did not wait for it.
        if !self.wait(HEARTBEAT, || self.has_all_before(&backup, backup.awaited_from.get())).await {
            return Response::Busy;
        }
        let Some(mark) = self.advance_mark() else { return Response::Busy };
        // Decisions wait for company, and hold the next mark back meanwhile.
        self.send_log();
        let ownership = self.ownership.borrow();
        Response::ReadLease(ReadLease {
            epoch: self.epoch,
            length,
            mark,
            horizon,
            holding: (*ownership.holding).clone(),
            holding_written: ownership.written,
        })
    }
}
