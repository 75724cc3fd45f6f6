//! Thrifty replication: a quorum of the members is sent each record at once, and the others get theirs in batches.
//!
//! No commit waits for those others, so they save a message and a flush for each. Only the time at which a record
//! leaves depends on this. Every follower gets every record, and the word of any member counts towards a quorum.

use std::time::Duration;

use super::Primary;
use super::follower::Follower;

/// A trailing backup is sent records at most this often. It is also the most that a slow leading member can add to a commit.
const PACE: Duration = Duration::from_millis(5);

impl Primary {
    /// Whether a quorum of members ranks before this one.
    fn is_trailing(&self, follower: &Follower) -> bool {
        let before = self.count(|other| other.counts.get() && other.rank.get() < follower.rank.get());
        follower.counts.get() && before >= self.router.map().quorum()
    }

    /// How long a follower's next shipment must wait after one that left no record behind.
    pub(super) fn pause_between_shipments(&self, follower: &Follower) -> Duration {
        let is_awaited = self.is_own(follower) || follower.may_read(self.router.handle.now());
        if self.is_trailing(follower) && !is_awaited { PACE } else { Duration::ZERO }
    }

    /// A trailing member that has record `number` before a leading one takes that one's rank.
    pub(super) fn promote_if_ahead(&self, follower: &Follower, number: u64) {
        if !self.is_trailing(follower) {
            return;
        }
        for other in self.followers.borrow().iter() {
            let is_leading = other.counts.get() && !self.is_trailing(other);
            if is_leading && self.log.borrow().lacks(other.bit, number) {
                return follower.rank.swap(&other.rank);
            }
        }
    }
}
