//! A proxy in front of PostgreSQL that can hold a row back, or lose the reply to a COMMIT.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::harness::eventually;

/// A reply that has this text waits while [`Faults::holds`] is set.
pub(super) const HELD_TEXT: &str = "held-back";

#[derive(Default)]
pub(super) struct Faults {
    /// Loses the reply to the next COMMIT, and then sets `is_closed`.
    pub(super) loses_commit: AtomicBool,
    /// Drops every connection that has traffic.
    pub(super) is_closed: AtomicBool,
    pub(super) holds: AtomicBool,
    pub(super) has_held: AtomicBool,
}

pub(super) struct Proxy {
    pub(super) port: u16,
    pub(super) faults: Arc<Faults>,
}

fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, faults: &Faults, are_replies: bool) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let bytes = &buffer[..count];
        if are_replies && contains(bytes, "COMMIT\0") && faults.loses_commit.swap(false, SeqCst) {
            faults.is_closed.store(true, SeqCst);
        }
        if are_replies && faults.holds.load(SeqCst) && contains(bytes, HELD_TEXT) {
            faults.has_held.store(true, SeqCst);
            eventually("the hold to end", || (!faults.holds.load(SeqCst)).then_some(()));
        }
        if faults.is_closed.load(SeqCst) || to.write_all(bytes).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Proxy {
    pub(super) fn new(database_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), faults: Arc::default() };
        let faults = proxy.faults.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(database) = TcpStream::connect(("127.0.0.1", database_port)) else { continue };
                let faults = faults.clone();
                std::thread::spawn(move || {
                    std::thread::scope(|scope| {
                        scope.spawn(|| pump(&client, &database, &faults, false));
                        pump(&database, &client, &faults, true);
                    });
                });
            }
        });
        proxy
    }
}
