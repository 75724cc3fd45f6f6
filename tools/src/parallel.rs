//! Independent simulations on every core.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Applies `work` to every item, with a progress bar, and returns the results in order.
pub(crate) fn map<T: Sync, R: Send + Sync>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let (next, bar) = (AtomicUsize::new(0), crate::output::progress(Some(items.len() as u64)));
    let results: Vec<_> = items.iter().map(|_| OnceLock::new()).collect();
    let run = || {
        for index in
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&index| index < items.len())
        {
            results[index].get_or_init(|| work(&items[index]));
            bar.inc(1);
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from).min(8))
            .for_each(|_| drop(scope.spawn(run)))
    });
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}
