//! Which keys are asked for, and the YCSB mixes.

use rand::Rng;
use rand_distr::Zipf;

/// How many of the most popular keys trade places.
const TRADERS: u64 = 1024;

/// A choice of one key in `count`.
#[derive(Clone, Copy)]
pub(super) struct Popularity {
    count: u64,
    zipf: Option<Zipf<f64>>,
}

impl Popularity {
    /// An `exponent` of 0 is uniform.
    pub(super) fn new(count: u64, exponent: f64) -> Self {
        Self { count, zipf: Zipf::new(count as f64, exponent).ok().filter(|_| exponent > 0.0) }
    }

    /// A place in the order of popularity, 0 being the first.
    pub(super) fn rank(&self, rng: &mut impl Rng) -> u64 {
        match self.zipf {
            Some(zipf) => (rng.sample(zipf) as u64).clamp(1, self.count) - 1,
            None => rng.random_range(0..self.count),
        }
    }

    /// A key. The popular ones are scattered, so that they do not share pages.
    pub(super) fn key(&self, rng: &mut impl Rng) -> u64 {
        self.key_in_turn(rng, 0)
    }

    /// The same, except that in each `turn` the most popular keys have traded places. A key that is only read stays
    /// on one die, and without this a run would mostly measure which others happen to share the hottest key's.
    pub(super) fn key_in_turn(&self, rng: &mut impl Rng, turn: u64) -> u64 {
        let (rank, traders) = (self.rank(rng), TRADERS.min(self.count));
        let rank =
            if rank < traders && self.zipf.is_some() { (rank + turn % traders * 31) % traders } else { rank };
        // The multiplier is a prime above any count, so no two ranks get the same key.
        rank.wrapping_mul(4_294_967_311) % self.count
    }
}

/// The 16 bytes of key number `index`.
pub(super) fn key_bytes(index: u64) -> [u8; 16] {
    std::array::from_fn(|digit| b"0123456789abcdef"[(index >> (60 - 4 * digit) & 15) as usize])
}

pub(super) fn parse_exponent(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|exponent| (0.0..=5.0).contains(exponent))
        .ok_or_else(|| "a Zipf exponent is from 0 to 5".into())
}

pub(super) fn parse_seconds(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|seconds| *seconds > 0.0 && *seconds <= 1e6)
        .ok_or_else(|| "that is not a positive number of seconds".into())
}

/// The core workloads of YCSB that need no range scan.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Ycsb {
    /// 50% gets, 50% updates
    A,
    /// 95% gets, 5% updates
    B,
    /// Gets only
    C,
    /// 95% gets of the latest keys, 5% inserts
    D,
    /// 50% gets, 50% read-modify-writes
    F,
}

#[derive(Debug, Clone)]
pub(super) struct Mix {
    pub(super) name: String,
    pub(super) get_percent: u8,
    pub(super) ycsb: Option<Ycsb>,
}

impl Mix {
    pub(super) fn plain(get_percent: u8) -> Self {
        Self { name: format!("{get_percent}% gets"), get_percent, ycsb: None }
    }

    pub(super) fn ycsb(ycsb: Ycsb) -> Self {
        Self {
            name: format!("YCSB {ycsb:?}"),
            get_percent: [50, 95, 100, 95, 50][ycsb as usize],
            ycsb: Some(ycsb),
        }
    }
}
