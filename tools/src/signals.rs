//! Signals.

use nix::sys::signal::{SigSet, Signal};

/// SIGHUP, unless the process was told to ignore it, as by `nohup`.
fn hangup() -> Option<Signal> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let ignored =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok())?;
    (ignored >> (Signal::SIGHUP as u64 - 1) & 1 == 0).then_some(Signal::SIGHUP)
}

/// Calls `stop` from another thread at the first SIGINT, SIGTERM or SIGHUP, and exits at the second. Call it
/// before any other thread starts, so that they all leave these signals alone.
pub(crate) fn on_stop(stop: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM].into_iter().chain(hangup()));
    signals.thread_block()?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        if signals.wait().is_ok() {
            std::thread::spawn(stop);
        }
        if signals.wait().is_ok() {
            std::process::exit(1);
        }
    })?;
    Ok(())
}

/// A stop that the first of those signals triggers. It must be made before any other thread starts.
pub(crate) fn stop() -> anyhow::Result<semel_kv::server::Stop> {
    let stop = semel_kv::server::Stop::new();
    let trigger = stop.clone();
    on_stop(move || trigger.trigger()).map(|()| stop)
}

/// Makes a write past `ulimit -f` an error instead of the end of the process.
pub(crate) fn ignore_file_size_limit() {
    // Blocking a valid signal cannot fail.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
}
