//! The interleavings of a runtime's thread with those that wake it, up to three preemptions, explored by loom on the real source.
#![allow(clippy::unwrap_used)]

#[path = "../src/inbox.rs"]
mod inbox;

mod sync {
    pub(crate) use loom::sync::Mutex;
    pub(crate) use loom::sync::atomic::AtomicBool;
}

use loom::sync::{Arc, Condvar, Mutex};

use inbox::Inbox;

/// It stays rung until it is heard, as an eventfd does.
#[derive(Default)]
struct Bell(Mutex<bool>, Condvar);

impl Bell {
    fn ring(&self) {
        *self.0.lock().unwrap() = true;
        self.1.notify_one();
    }

    fn wait(&self) {
        let mut has_rung = self.0.lock().unwrap();
        while !std::mem::take(&mut *has_rung) {
            has_rung = self.1.wait(has_rung).unwrap();
        }
    }
}

/// A lost wake shows as a deadlock.
#[test]
fn a_thread_never_sleeps_on_a_wake() {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(|| {
        let shared = Arc::new((Inbox::default(), Bell::default()));
        for id in 0..2 {
            let shared = shared.clone();
            loom::thread::spawn(move || {
                if shared.0.post(id) {
                    shared.1.ring();
                }
            });
        }
        let (inbox, bell) = &*shared;
        let mut woken = Vec::new();
        loop {
            inbox.drain(|ids| woken.extend(ids));
            if woken.len() == 2 {
                return;
            }
            if inbox.fall_asleep() {
                bell.wait();
                inbox.wake_up();
            } else {
                loom::thread::yield_now();
            }
        }
    });
}
