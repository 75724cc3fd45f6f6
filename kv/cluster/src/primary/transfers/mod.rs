//! Zeus's ownership: a primary gives a key to the shard whose nodes keep using it, and sends home those that go cold.
//!
//! Only a key's owner starts a transfer, so contending shards have one winner. Nothing of a transfer lives only in memory
//! once it has been prepared. Single keys and ranges never move at the same time: before a reshard, every guest goes home.
//!
//! | Module | Job |
//! |---|---|
//! | `state` | The keys that are changing hands, and those that are waiting to |
//! | `choice` | Counting uses, and finding cold guests |
//! | `give` | The old owner, which coordinates |
//! | `take` | The votes of the new owner and of the home |

mod choice;
mod give;
mod state;
mod take;

pub(super) use state::Transfers;

use super::Primary;

/// The most keys that a shard has titles of. Beyond that, keys only go home.
const MAX_TITLES: usize = 1 << 20;
/// It takes no guest while its device is fuller than the first share, and sends them all home above the second.
const HOSPITABLE_FILL: f64 = 0.7;
const CROWDED_FILL: f64 = 0.85;

impl Primary {
    /// The share of its device that holds live data. The DRAM baseline is never full.
    fn fill(&self) -> f64 {
        let stats = self.replica.ftl.stats();
        if stats.capacity_bytes == 0 { 0.0 } else { stats.live_bytes as f64 / stats.capacity_bytes as f64 }
    }

    /// Whether it has a guest or a key that is away, or may soon have.
    pub(super) fn has_transferred_keys(&self) -> bool {
        let titles = self.replica.titles();
        titles.guests() + titles.away() > 0 || self.transfers.has_any_in_transit()
    }

    /// Whether it may take a guest, or let a key of its own leave.
    fn has_room_for_titles(&self) -> bool {
        self.is_between_moves() && self.replica.titles().len() < MAX_TITLES
    }
}
