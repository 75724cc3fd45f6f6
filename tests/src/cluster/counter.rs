//! A counter that is used through every replica of one shard, while those are killed and paused.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::{Finish, Rig};
use crate::harness::{amount, eventually};
use crate::script::{Script, connect};

/// What the clients of one counter have been told.
#[derive(Default)]
struct Counter {
    /// The value that each acknowledged increment gave, and when.
    increments: Mutex<Vec<(u64, Instant)>>,
    in_doubt: AtomicU64,
    highest_seen: AtomicU64,
    done: AtomicBool,
}

impl Counter {
    /// Increments and reads the counter through one node.
    fn use_through(&self, port: u16) {
        while !self.done.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(10));
            let Ok(mut client) = connect(&format!("127.0.0.1:{port}")) else { continue };
            for command in ["INCR counter", "GET counter"].repeat(5) {
                let seen_before = self.highest_seen.load(SeqCst);
                let reply =
                    client.pipeline(&[command]).map_or("-INDOUBT".into(), |mut replies| replies.remove(0));
                let is_increment = command.starts_with("INCR");
                let Ok(value) = reply.parse::<u64>() else {
                    assert!(reply.starts_with("-INDOUBT") || reply.starts_with("-TRYAGAIN"), "{reply}");
                    self.in_doubt.fetch_add(u64::from(is_increment && reply.starts_with("-INDOUBT")), SeqCst);
                    break;
                };
                assert!(
                    value >= seen_before + u64::from(is_increment),
                    "{command} gave {value} after {seen_before}"
                );
                self.highest_seen.fetch_max(value, SeqCst);
                if is_increment {
                    self.increments.lock().unwrap().push((value, Instant::now()));
                }
            }
        }
    }

    fn await_increments(&self) {
        let before = self.increments.lock().unwrap().len();
        eventually("increments", || (self.increments.lock().unwrap().len() > before + 60).then_some(()));
    }

    /// The longest time without an increment since `start`.
    fn longest_gap(&self, start: Instant) -> Duration {
        let times: Vec<_> = self.increments.lock().unwrap().iter().map(|&(_, at)| at).collect();
        times.windows(2).filter(|pair| pair[1] >= start).map(|pair| pair[1] - pair[0]).max().unwrap()
    }
}

/// Checks that no increment is lost or repeated, and no read goes back in time. `FAILOVERS=N` repeats the faults.
pub(super) fn count_through_faults(mut rig: Rig) {
    rig.node(0).client().expect("SET counter 0 -> OK");
    let counter = Counter::default();
    std::thread::scope(|scope| {
        let _finish = Finish(&counter.done);
        for (port, _) in rig.ports.clone() {
            let counter = &counter;
            scope.spawn(move || counter.use_through(port));
        }
        let faults = [
            ("primary", Signal::SIGKILL),
            ("backup", Signal::SIGSTOP),
            ("backup", Signal::SIGKILL),
            ("primary", Signal::SIGSTOP),
        ];
        for (role, signal) in faults.repeat(amount("FAILOVERS", 1) as usize) {
            counter.await_increments();
            let victim = (rig.primary(0) + usize::from(role == "backup")) % 3;
            let start = Instant::now();
            rig.node(victim).signal(signal);
            counter.await_increments();
            println!("after {signal} of a {role}, writes resumed within {:.2?}", counter.longest_gap(start));
            if signal == Signal::SIGKILL {
                rig.nodes[victim] = None;
                rig.start(victim);
            } else {
                rig.node(victim).signal(Signal::SIGCONT);
            }
            rig.await_ready();
        }
        counter.await_increments();
        for node in rig.nodes.iter().flatten() {
            node.signal(Signal::SIGKILL);
        }
        for index in 0..3 {
            rig.nodes[index] = None;
            rig.start(index);
        }
        counter.await_increments();
    });
    let increments = counter.increments.into_inner().unwrap();
    let values: BTreeSet<_> = increments.iter().map(|&(value, _)| value).collect();
    assert_eq!(values.len(), increments.len(), "two increments gave one value");
    let possible = values.len() as u64..=values.len() as u64 + counter.in_doubt.into_inner();
    for index in 0..3 {
        let total = eventually("the total", || rig.node(index).client().ask("GET counter").parse().ok());
        assert!(possible.contains(&total), "{total} is not in {possible:?}");
    }
}
