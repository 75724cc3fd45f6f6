//! Clients on threads, each with one operation in flight, and the figures of their run.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

/// One run of one variant.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub(super) clients: u64,
    pub(super) length: Duration,
    pub(super) seed: u64,
    /// The rate that all clients together are held to.
    pub(super) ops_per_sec: Option<f64>,
}

pub(super) struct Measured {
    pub(super) ops: u64,
    pub(super) seconds: f64,
    /// Of all operations, or of a random sample.
    pub(super) latencies_us: Vec<f64>,
}

pub(super) fn percentile(values: &mut [f64], percent: f64) -> Option<f64> {
    values.sort_unstable_by(f64::total_cmp);
    let rank = (values.len() as f64 * percent / 100.0).ceil() as usize;
    values.get(rank.max(1) - 1).copied()
}

pub(super) fn join<T>(thread: std::thread::ScopedJoinHandle<'_, anyhow::Result<T>>) -> anyhow::Result<T> {
    thread.join().map_err(|_| anyhow!("a client panicked"))?
}

impl Load {
    fn run_client(
        self,
        index: u64,
        start: Instant,
        mut operate: impl FnMut(&mut Pcg64Mcg) -> anyhow::Result<()>,
    ) -> anyhow::Result<Vec<f64>> {
        let mut rng = Pcg64Mcg::seed_from_u64(self.seed << 16 | index);
        let mut latencies_us = Vec::new();
        loop {
            if let Some(rate) = self.ops_per_sec {
                let turn = latencies_us.len() as u64 * self.clients + index;
                let due = Duration::from_secs_f64(turn as f64 / rate.max(1.0)).min(self.length);
                std::thread::sleep(due.saturating_sub(start.elapsed()));
            }
            let began = Instant::now();
            if began - start >= self.length {
                return Ok(latencies_us);
            }
            operate(&mut rng)?;
            latencies_us.push(began.elapsed().as_secs_f64() * 1e6);
        }
    }

    /// Connects every client, and only then starts the clock.
    pub(super) fn run<C: Send>(
        self,
        connect: impl Fn() -> anyhow::Result<C>,
        operate: impl Fn(&mut C, &mut Pcg64Mcg) -> anyhow::Result<()> + Sync,
    ) -> anyhow::Result<Measured> {
        let mut connections = (0..self.clients).map(|_| connect()).collect::<anyhow::Result<Vec<_>>>()?;
        let operate = &operate;
        let start = Instant::now();
        let by_client = std::thread::scope(|scope| {
            let mut threads = Vec::new();
            for (index, connection) in (0..).zip(&mut connections) {
                threads
                    .push(scope.spawn(move || self.run_client(index, start, |rng| operate(connection, rng))));
            }
            threads.into_iter().map(join).collect::<anyhow::Result<Vec<_>>>()
        })?;
        let seconds = start.elapsed().as_secs_f64();
        let latencies_us = by_client.concat();
        Ok(Measured { ops: latencies_us.len() as u64, seconds, latencies_us })
    }
}
