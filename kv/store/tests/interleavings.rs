//! Every interleaving of a few threads on the order of writes, explored by loom on the real source.
#![allow(clippy::unwrap_used)]

#[allow(dead_code, reason = "the store uses the rest")]
#[path = "../src/partitioned/order.rs"]
mod order;
#[path = "../src/ticks.rs"]
mod ticks;

mod sync {
    pub(crate) use loom::sync::atomic::{AtomicU64, AtomicUsize};
    pub(crate) use loom::sync::{Mutex, MutexGuard};

    pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        mutex.lock().unwrap()
    }
}

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Wake, Waker};

use loom::sync::atomic::AtomicBool;
use loom::thread::spawn;
use semel_ftl::Timestamp;

use order::Order;
use ticks::Ticks;

/// Two partitions. A letter is the time of its write.
struct Store {
    order: Order<Timestamp>,
    ticks: Ticks,
    /// The planted fault: a write takes its time before it has its mailboxes.
    takes_time_early: bool,
}

impl Store {
    fn new(takes_time_early: bool) -> Arc<Self> {
        Arc::new(Self { order: Order::new(2), ticks: Ticks::default(), takes_time_early })
    }

    fn write(&self, partitions: &[usize]) -> Timestamp {
        let take_time = || self.ticks.take(Timestamp::ZERO, 1);
        let early = self.takes_time_early.then(take_time);
        let slots = self.order.reserve(partitions.iter().copied(), &self.ticks);
        let time = early.unwrap_or_else(take_time);
        for mut slot in slots {
            slot.post(time, time, time);
        }
        time
    }

    fn letters(&self, partition: usize) -> Vec<Timestamp> {
        let mut letters = VecDeque::new();
        self.order.collect(partition, &mut letters);
        letters.into()
    }
}

/// Runs `model` as it is, and then shows that it catches the planted fault.
fn explore(model: fn(Arc<Store>)) {
    loom::model(move || model(Store::new(false)));
    let planted = std::panic::catch_unwind(|| loom::model(move || model(Store::new(true))));
    assert!(planted.is_err(), "the planted fault went unnoticed");
}

#[test]
fn each_mailbox_is_in_the_order_of_time() {
    explore(|store| {
        let writers = [&[0, 1][..], &[1]].map(|partitions| {
            let store = store.clone();
            spawn(move || store.write(partitions))
        });
        store.write(&[0, 1]);
        for writer in writers {
            writer.join().unwrap();
        }
        for (partition, count) in [(0, 2), (1, 3)] {
            let letters = store.letters(partition);
            assert!(letters.len() == count && letters.is_sorted_by(|first, second| first < second));
        }
    });
}

#[test]
fn whoever_has_seen_a_time_knows_of_every_write_up_to_it() {
    explore(|store| {
        let theirs = store.clone();
        let writer = spawn(move || theirs.write(&[0, 1]));
        let now = store.ticks.observe(Timestamp(5));
        let may_read_at_once = store.order.is_caught_up(1);
        let settled = store.order.advance(&store.ticks);
        let ahead_of_a_read = store.letters(1);
        let written = writer.join().unwrap();
        assert!(settled < written, "a write was settled that nobody has flushed");
        assert!(written > now || (!may_read_at_once && ahead_of_a_read == [written]));
    });
}

#[test]
fn a_write_that_meets_a_flush_stays_unsettled() {
    loom::model(|| {
        let store = Store::new(false);
        let first = store.write(&[0]);
        let theirs = store.clone();
        let writer = spawn(move || theirs.write(&[0]));
        store.order.settle(0, first.next(), &store.ticks);
        let second = writer.join().unwrap();
        assert!((first..second).contains(&store.order.advance(&store.ticks)));
    });
}

struct Alarm(AtomicBool);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn partitions_that_settle_at_once_wake_all_who_wait() {
    loom::model(|| {
        let store = Store::new(false);
        let times = [store.write(&[0]), store.write(&[1])];
        let flushes = [0, 1].map(|partition| {
            let store = store.clone();
            spawn(move || store.order.settle(partition, times[partition].next(), &store.ticks))
        });
        let waits = times.map(|time| {
            let alarm = Arc::new(Alarm(AtomicBool::new(false)));
            (store.order.is_settled_or_wake(time, &Waker::from(alarm.clone()), &store.ticks), alarm)
        });
        for flush in flushes {
            flush.join().unwrap();
        }
        assert!(waits.iter().all(|(is_settled, alarm)| *is_settled || alarm.0.load(Relaxed)));
    });
}
