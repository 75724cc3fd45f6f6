//! The cluster's timeouts. Only the rate of clocks bears on safety, through `LEASE`, `READ_LEASE` and `CACHE_LEASE`.

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const HEARTBEAT: Duration = millis(100);
/// A primary may serve this long after sending a heartbeat that a majority took, for timestamps this far ahead.
pub(crate) const LEASE: Duration = millis(600);
/// A backup that has not heard from its primary for this long tries to take over.
pub(crate) const SUSPICION: Duration = millis(650);
/// A backup that has been silent or behind for this long is dropped.
pub const PATIENCE: Duration = millis(4000);
/// A primary whose device has finished no write, or has left a read unanswered, for this long makes way.
pub(crate) const STALL: Duration = millis(3000);
/// A node that has made way for a fault stands last in elections for this long, and does not make way for another.
pub(crate) const COOLING_OFF: Duration = millis(60_000);
/// The map is loaded at least this often.
pub(crate) const POLL: Duration = millis(1000);
/// A request is sent again after this long, and a server says "busy" a little sooner.
pub(crate) const RESEND: Duration = millis(400);
pub(crate) const SERVER_WAIT: Duration = millis(300);
/// A client gives up on a shard after this long.
pub const DEADLINE: Duration = millis(4000);
/// A transaction may reach its primary this long after its timestamp.
pub(crate) const LATENESS: Duration = millis(700);
/// A transaction prepared for this long is decided without its coordinator.
pub(crate) const TERMINATION: Duration = millis(700);
/// Outcomes are remembered this long, for retries.
pub const MEMORY: Duration = millis(8000);
/// A client renews its hold on the watermark this often, and the hold lasts this long.
pub(crate) const HOLD_RENEWAL: Duration = millis(500);
pub(crate) const HOLD: Duration = millis(5000);
/// The end of a move holds up writes of its keys for at most this long.
pub(crate) const FENCE: Duration = millis(500);
/// The hot set is chosen anew this often.
pub(crate) const HOT_EPOCH: Duration = millis(500);
/// A node's lease on its copies of a shard's hot keys.
pub(crate) const CACHE_LEASE: Duration = millis(450);
/// A backup's lease on reads. It is not renewed while the backup has been silent, or has lacked a record, for `READER_LAG`.
pub(crate) const READ_LEASE: Duration = millis(400);
pub(crate) const READER_LAG: Duration = millis(250);
/// A transfer holds up its keys for at most this long before it is prepared.
pub(crate) const TRANSFER: Duration = millis(150);
/// A guest that its shard's nodes have not used for this long goes home.
pub const COLD: Duration = millis(300_000);
/// A validator's lease.
pub(crate) const VALIDATOR_LEASE: Duration = millis(450);

/// The time allowed for moving `bytes`, beyond a timeout.
pub(crate) fn allowance(bytes: usize) -> Duration {
    millis(bytes as u64 >> 13)
}

/// With Hermes every write waits for a silent replica, so it is dropped after this long.
pub(crate) const HERMES_PATIENCE: Duration = millis(800);
/// Hermes's message-loss timeout: an invalidation is sent again, and an invalid key is replayed, after this long.
pub(crate) const MESSAGE_LOSS: Duration = millis(200);
