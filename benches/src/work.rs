//! What a side is asked to do, the clients that ask, and what they measure.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;
use rand_pcg::Pcg64Mcg;

use crate::ledger::{self, KEY_BYTES, Ledger, VALUE_BYTES};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Choice {
    Uniform,
    /// Zipf 0.99, with the popular keys scattered.
    Zipf,
    InOrder,
    /// Uniform among so many keys.
    First(u64),
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum End {
    After(Duration),
    Requests(u64),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Work {
    pub(crate) clients: usize,
    /// The keys in each call.
    pub(crate) batch: usize,
    pub(crate) get_percent: u32,
    pub(crate) choice: Choice,
    pub(crate) end: End,
    pub(crate) seed: u64,
    /// Calls a second, which then arrive on time whether or not a client is free. Without it, each client makes its next
    /// call when its last is answered.
    pub(crate) rate: Option<f64>,
}

impl Work {
    /// Single requests of uniform keys.
    pub(crate) fn new(clients: usize, get_percent: u32, time: Duration) -> Self {
        let end = End::After(time);
        Self { clients, batch: 1, get_percent, choice: Choice::Uniform, end, seed: 0, rate: None }
    }

    /// So many puts, in batches that are large enough to be quick on every side.
    pub(crate) fn bulk(choice: Choice, puts: u64) -> Self {
        Self {
            clients: 4,
            batch: 256,
            get_percent: 0,
            choice,
            end: End::Requests(puts),
            seed: puts,
            rate: None,
        }
    }

    /// A get of each of the first `keys`, to fill a cache.
    pub(crate) fn warm_up(keys: u64) -> Self {
        Self { clients: 50, batch: 16, get_percent: 100, ..Self::bulk(Choice::InOrder, keys) }
    }
}

/// What one turn measured.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sample {
    pub(crate) requests: f64,
    pub(crate) per_sec: f64,
    pub(crate) cpu_us: Option<f64>,
    pub(crate) get_mean_us: Option<f64>,
    pub(crate) get_p999_us: Option<f64>,
    /// Of all calls at a fixed rate, from when each was due.
    pub(crate) p99_us: Option<f64>,
    pub(crate) p999_us: Option<f64>,
    /// Bytes written to the disk for each byte of keys and values.
    pub(crate) amplification: Option<f64>,
}

pub(crate) struct Get {
    pub(crate) index: u64,
    oldest: u32,
    pub(crate) key: [u8; KEY_BYTES],
}

pub(crate) struct Put {
    pub(crate) index: u64,
    pub(crate) key: [u8; KEY_BYTES],
    pub(crate) value: Vec<u8>,
}

pub(crate) enum Call {
    Gets(Vec<Get>),
    Puts(Vec<Put>),
}

/// One turn of one side.
pub(crate) struct Turn {
    work: Work,
    ledger: Arc<Ledger>,
    zipf: Zipf<f64>,
    requests: AtomicU64,
    started_at: Instant,
    cpu_before: Duration,
    written_before: u64,
}

/// The CPU time of this process, in the kernel and out of it.
fn cpu_time() -> anyhow::Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    Ok(Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64))
}

/// The number after `name` in a file of /proc.
pub(crate) fn proc_figure(path: &str, name: &str) -> anyhow::Result<u64> {
    let text = std::fs::read_to_string(path).with_context(|| path.to_owned())?;
    let find = |line: &str| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok();
    text.lines().find_map(find).with_context(|| format!("{path} has no {name}"))
}

fn bytes_written() -> anyhow::Result<u64> {
    proc_figure("/proc/self/io", "write_bytes:")
}

fn permille_us(sorted_ns: &[u64], permille: usize) -> Option<f64> {
    sorted_ns.get(sorted_ns.len() * permille / 1000).map(|&ns| ns as f64 / 1e3)
}

impl Turn {
    pub(crate) fn start(work: Work, ledger: &Arc<Ledger>) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            work,
            ledger: ledger.clone(),
            zipf: Zipf::new(ledger.keys() as f64, 0.99)?,
            requests: 0.into(),
            started_at: Instant::now(),
            cpu_before: cpu_time()?,
            written_before: bytes_written()?,
        }))
    }

    pub(crate) fn clients(self: &Arc<Self>) -> impl Iterator<Item = Client> {
        (0..self.work.clients as u64).map(|index| Client {
            turn: self.clone(),
            rng: Pcg64Mcg::seed_from_u64(self.work.seed << 16 | index),
            called_at: self.started_at,
            get_ns: Vec::new(),
            paced_ns: Vec::new(),
            puts: 0,
        })
    }

    /// Ends the turn. `quiesce` then waits for the side's background work, whose writes count and whose time does not.
    pub(crate) fn finish(&self, clients: Vec<Client>, quiesce: impl FnOnce()) -> anyhow::Result<Sample> {
        let seconds = self.started_at.elapsed().as_secs_f64();
        let cpu = cpu_time()? - self.cpu_before;
        quiesce();
        let puts = clients.iter().map(|client| client.puts).sum::<u64>() as f64;
        let mut paced: Vec<_> = clients.iter().flat_map(|client| &client.paced_ns).copied().collect();
        paced.sort_unstable();
        let mut gets: Vec<_> = clients.into_iter().flat_map(|client| client.get_ns).collect();
        gets.sort_unstable();
        let requests = puts + gets.len() as f64;
        let written = (bytes_written()? - self.written_before) as f64;
        Ok(Sample {
            requests,
            per_sec: requests / seconds,
            cpu_us: Some(cpu.as_secs_f64() * 1e6 / requests),
            get_mean_us: (!gets.is_empty())
                .then(|| gets.iter().sum::<u64>() as f64 / gets.len() as f64 / 1e3),
            get_p999_us: permille_us(&gets, 999),
            p99_us: permille_us(&paced, 990),
            p999_us: permille_us(&paced, 999),
            amplification: (puts > 0.0).then(|| written / puts / (KEY_BYTES + VALUE_BYTES) as f64),
        })
    }

    /// When the call that starts with request number `first` is due, if calls come at a fixed rate.
    fn due_at(&self, first: u64) -> Option<Instant> {
        let call = first / self.work.batch as u64;
        self.work.rate.map(|rate| self.started_at + Duration::from_secs_f64(call as f64 / rate))
    }

    /// The same for the next call that a client will make.
    pub(crate) fn next_due_at(&self) -> Option<Instant> {
        self.due_at(self.requests.load(Relaxed))
    }

    /// The numbers of the requests in a client's next call, or `None` once the turn is over.
    fn claim_requests(&self) -> Option<Range<u64>> {
        let batch = self.work.batch as u64;
        let first = self.requests.fetch_add(batch, Relaxed);
        // At a fixed rate, a side that has fallen behind must still answer all that was due.
        let starts_at = self.due_at(first).unwrap_or_else(Instant::now);
        match self.work.end {
            End::After(time) if starts_at < self.started_at + time => Some(first..first + batch),
            End::Requests(count) if first < count => Some(first..count.min(first + batch)),
            _ => None,
        }
    }

    fn choose_key(&self, request: u64, rng: &mut Pcg64Mcg) -> u64 {
        let keys = self.ledger.keys();
        match self.work.choice {
            Choice::Uniform => rng.random_range(0..keys),
            // The multiplier is a prime above any number of keys, so no two ranks get the same key.
            Choice::Zipf => (rng.sample(self.zipf) as u64).wrapping_mul(4_294_967_311) % keys,
            Choice::InOrder => request % keys,
            Choice::First(count) => rng.random_range(0..count),
        }
    }
}

/// Makes one call at a time.
pub(crate) struct Client {
    turn: Arc<Turn>,
    rng: Pcg64Mcg,
    called_at: Instant,
    get_ns: Vec<u64>,
    paced_ns: Vec<u64>,
    puts: u64,
}

impl Client {
    /// Waits until the call is due.
    pub(crate) fn next_call(&mut self) -> Option<Call> {
        let turn = &*self.turn;
        let ledger = &turn.ledger;
        let requests = turn.claim_requests()?;
        let due_at = turn.due_at(requests.start);
        if let Some(due_at) = due_at {
            std::thread::sleep(due_at.saturating_duration_since(Instant::now()));
        }
        let is_get = self.rng.random_range(0..100) < turn.work.get_percent;
        let chosen = requests.map(|request| turn.choose_key(request, &mut self.rng));
        let get = |index| Get { index, oldest: ledger.start_get(index), key: ledger::key(index) };
        let put = |index| Put {
            index,
            key: ledger::key(index),
            value: ledger::value(index, ledger.start_put(index)),
        };
        let call = if is_get {
            Call::Gets(chosen.map(get).collect())
        } else {
            Call::Puts(chosen.map(put).collect())
        };
        self.called_at = due_at.unwrap_or_else(Instant::now);
        Some(call)
    }

    /// Counts a read that has been answered.
    pub(crate) fn note_latency(&mut self) {
        self.get_ns.push(self.called_at.elapsed().as_nanos() as u64);
        self.note_paced();
    }

    fn note_paced(&mut self) {
        if self.turn.work.rate.is_some() {
            self.paced_ns.push(self.called_at.elapsed().as_nanos() as u64);
        }
    }

    pub(crate) fn got(&mut self, get: &Get, found: Option<&[u8]>) -> anyhow::Result<()> {
        self.note_latency();
        self.turn.ledger.check(get.index, get.oldest, found)
    }

    pub(crate) fn acknowledged(&mut self, puts: &[Put]) {
        self.note_paced();
        for put in puts {
            self.turn.ledger.finish_put(put.index);
        }
        self.puts += puts.len() as u64;
    }
}
