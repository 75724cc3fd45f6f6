//! Warnings that others can cause at will, and so must not fill the log.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

const QUIET: Duration = Duration::from_secs(10);
/// The most different warnings within [`QUIET`].
const MAX_RECENT: usize = 32;

thread_local! {
    static RECENT: RefCell<HashMap<String, Instant>> = RefCell::default();
}

/// Logs a warning, or only a debug line if this thread has lately logged the same one, or many others.
pub fn complain(message: String) {
    RECENT.with_borrow_mut(|recent| {
        recent.retain(|_, logged| logged.elapsed() < QUIET);
        if recent.len() >= MAX_RECENT || recent.contains_key(&message) {
            tracing::debug!("{message}");
            return;
        }
        tracing::warn!("{message}");
        recent.insert(message, Instant::now());
    });
}
