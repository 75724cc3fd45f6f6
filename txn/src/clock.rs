//! A hybrid clock: wall time, except that it never steps back.

use std::cell::Cell;

use semel_ftl::Timestamp;

/// Hands out timestamps. After the wall clock steps back it creeps forward until that has caught up.
#[derive(Debug, Default)]
pub struct Clock {
    last: Cell<Timestamp>,
}

impl Clock {
    /// A time for reading: at or after everything handed out or observed.
    pub fn now(&self, wall_ns: u64) -> Timestamp {
        self.observe(Timestamp(wall_ns));
        self.last.get()
    }

    /// A time for writing: after everything handed out or observed.
    pub fn next(&self, wall_ns: u64) -> Timestamp {
        self.observe(self.last.get().next());
        self.now(wall_ns)
    }

    /// Moves up to a time that was seen elsewhere.
    pub fn observe(&self, time: Timestamp) {
        self.last.set(self.last.get().max(time));
    }
}
