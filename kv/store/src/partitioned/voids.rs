//! Stretches of time whose commits a recovery has undone. Their versions are still in the logs, and no read may show them.

use semel_ftl::{Lookup, Timestamp};
use serde::{Deserialize, Serialize};

/// The version of the log covers these fields, which keep their order.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Void {
    /// The time of the commit that was torn.
    pub(super) from: Timestamp,
    /// At this time each key gets back the value that it had before.
    pub(super) until: Timestamp,
    /// Whether those writes are durable. If not, the void lasts to the present.
    pub(super) is_undone: bool,
}

impl Void {
    fn covers(&self, time: Timestamp) -> bool {
        time >= self.from && (time <= self.until || !self.is_undone)
    }
}

/// Oldest first.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Voids(pub(super) Vec<Void>);

impl Voids {
    /// The last one, if it has yet to be undone.
    pub(super) fn open(&self) -> Option<Void> {
        self.0.last().copied().filter(|void| !void.is_undone)
    }

    /// The time at which to look for what was there at `at`.
    #[inline]
    pub(super) fn time_for(&self, at: Timestamp) -> Timestamp {
        let hides = |void: &&Void| void.covers(at) && (at != void.until || !void.is_undone);
        self.0.iter().find(hides).map_or(at, |void| void.from.previous())
    }

    pub(super) fn has_version(&self, lookup: &Lookup) -> bool {
        lookup.version.is_some_and(|version| self.0.iter().any(|void| void.covers(version.time)))
    }

    /// Takes what never happened out of a key's whole history. A value that was put back stays if its original has gone.
    pub(super) fn filter(&self, history: &mut Vec<Lookup>) {
        let is_put_back = |lookup: &Lookup| {
            let time = lookup.version.map(|version| version.time);
            lookup.value.is_some() && self.0.iter().any(|void| void.is_undone && Some(void.until) == time)
        };
        let oldest = history.iter().rposition(|lookup| !self.has_version(lookup) || is_put_back(lookup));
        let mut places = 0..;
        history.retain(|lookup| places.next() == oldest || !self.has_version(lookup));
    }
}
