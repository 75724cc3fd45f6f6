//! Stopping cleanly, or reading certificates again, at a signal.

use nix::sys::signal::{SigSet, Signal};
use semel_kv::Tls;
use semel_kv::server::Stop;

/// Whether the process was started with SIGHUP in force, and not ignored as under `nohup`.
fn heeds_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let Some(mask) = status.lines().find_map(|line| line.strip_prefix("SigIgn:")) else { return false };
    let hangup_bit = 1 << (Signal::SIGHUP as u64 - 1);
    u64::from_str_radix(mask.trim(), 16).is_ok_and(|ignored| ignored & hangup_bit == 0)
}

fn reload(certificates: &[Tls]) {
    for tls in certificates {
        match tls.reload() {
            Ok(()) => tracing::info!("read the TLS files again: {tls}"),
            Err(error) => tracing::error!("keeping the old certificates: {error}"),
        }
    }
}

/// Waits for a signal to stop, and meanwhile reads any `certificates` again at each SIGHUP.
fn wait_for_stop(signals: &SigSet, certificates: &[Tls]) -> nix::Result<()> {
    while signals.wait()? == Signal::SIGHUP && !certificates.is_empty() {
        reload(certificates);
    }
    Ok(())
}

fn watch(certificates: Vec<Tls>, stop: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    let mut signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    // A signal that is blocked arrives even if it was ignored.
    if heeds_hangup() || !certificates.is_empty() {
        signals.add(Signal::SIGHUP);
    }
    signals.thread_block()?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        if wait_for_stop(&signals, &certificates).is_ok() {
            std::thread::spawn(stop);
        }
        if wait_for_stop(&signals, &certificates).is_ok() {
            std::process::exit(1);
        }
    })?;
    Ok(())
}

/// Calls `stop` from another thread at the first SIGINT, SIGTERM or SIGHUP, and exits at the second. Call it
/// before any other thread starts, so that they all leave these signals alone.
pub(crate) fn on_stop(stop: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    watch(Vec::new(), stop)
}

/// A stop that the first of those signals triggers. It must be made before any other thread starts.
pub(crate) fn stop() -> anyhow::Result<Stop> {
    stop_or_reload(Vec::new())
}

/// The same, except that if there are `certificates`, SIGHUP has them read again and stops nothing.
pub(crate) fn stop_or_reload(certificates: Vec<Tls>) -> anyhow::Result<Stop> {
    let stop = Stop::new();
    let trigger = stop.clone();
    watch(certificates, move || trigger.trigger())?;
    Ok(stop)
}

/// Makes a write past `ulimit -f` an error instead of the end of the process.
pub(crate) fn ignore_file_size_limit() {
    // Blocking a valid signal cannot fail.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
}
