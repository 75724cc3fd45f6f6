//! The drive and the workload that a seed stands for.
//!
//! The order of the random draws is part of what a seed means. Changing it changes every recorded seed.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64Mcg;
use semel_ftl::{Format, FtlKind};
use semel_nvme_emu::{CellKind, Profile, Scheduler};

const PAGE_BYTES: u32 = 1024;
/// Chunks added to a drive that has bad ones.
const SPARE_CHUNKS: u64 = 20;

/// What a power cut does to a drive's write buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum BufferKind {
    /// It is lost, so a flush must drain it.
    Volatile,
    /// It is programmed on stored power.
    Protected,
}

#[derive(Clone, Copy)]
struct Shape {
    chunk_pages: u32,
    chunks: u64,
}

const SHAPES: [Shape; 5] = [
    Shape { chunk_pages: 16, chunks: 56 },
    Shape { chunk_pages: 16, chunks: 56 },
    Shape { chunk_pages: 8, chunks: 110 },
    Shape { chunk_pages: 32, chunks: 56 },
    // Many short chunks make segments that are striped over dies.
    Shape { chunk_pages: 2, chunks: 500 },
];

#[derive(Debug)]
pub(super) struct Setup {
    pub(super) profile: Profile,
    pub(super) size: u64,
    pub(super) format: Format,
    /// The share of the FTL's capacity that the keys would take.
    pub(super) fill: f64,
    pub(super) clients: usize,
    /// How many writes back the watermark trails.
    pub(super) retained: u64,
}

fn one_of<T: Copy>(rng: &mut Pcg64Mcg, choices: &[T]) -> T {
    *choices.choose(rng).expect("there are choices")
}

/// Makes the drive like a file, zoned or wearing out, or leaves it as it is.
fn choose_medium(profile: &mut Profile, rng: &mut Pcg64Mcg) {
    let pages = profile.pages_per_block;
    match rng.random_range(0..6) {
        0 | 1 => profile.write_pointers = false,
        2 => {
            profile.pages_per_block = pages + pages / 2;
            profile.zoned.capacity_pages = pages;
            profile.zoned.max_active = one_of(rng, &[4, 6, 14]);
        }
        3 if pages > 2 => {
            profile.faults.factory_bad = 0.02;
            profile.faults.program_failure = 0.0003;
            profile.faults.erase_failure = 0.002;
            profile.faults.endurance = one_of(rng, &[0, 0, 12]);
        }
        _ => {}
    }
}

/// Gives the drive a write buffer, and some of the other mechanisms that let operations pass each other.
fn choose_controller(profile: &mut Profile, buffer: BufferKind, rng: &mut Pcg64Mcg) {
    profile.write_buffer.size = one_of(rng, &[1, 8, 64]) * PAGE_BYTES;
    profile.write_buffer.protected = buffer == BufferKind::Protected;
    profile.write_buffer.mb_per_sec = one_of(rng, &[0.0, 200.0]);
    profile.channel_mb_per_sec = one_of(rng, &[0.0, 100.0]);
    profile.bus.host_mb_per_sec = one_of(rng, &[0.0, 500.0]);
    profile.planes.per_die = one_of(rng, &[1, 2]);
    profile.planes.reorder_programs = rng.random();
    if rng.random() {
        profile.page_types.cell = CellKind::Mlc;
        profile.page_types.program_us = vec![60.0, 400.0];
    }
    if rng.random() {
        profile.scheduler = Some(Scheduler::ReadFirst);
        profile.suspension.program_us = one_of(rng, &[None, Some(10.0)]);
        profile.suspension.erase_us = one_of(rng, &[None, Some(50.0)]);
    }
}

fn choose_format(kind: FtlKind, rng: &mut Pcg64Mcg) -> Format {
    let mut format = Format::new(kind).seeded(rng.random());
    format.skimpy.keys_per_bucket = one_of(rng, &[2, 5, 5, 8]);
    format.skimpy.cache_percent = one_of(rng, &[0, 10, 100]);
    format.skimpy.thesis_keys = one_of(rng, &[None, None, None, Some(150)]);
    format
}

impl Setup {
    pub(super) fn new(kind: FtlKind, buffer: Option<BufferKind>, rng: &mut Pcg64Mcg) -> Self {
        let mut profile = Profile::paper();
        profile.channels = 2;
        profile.dies_per_channel = 2;
        profile.page_size = PAGE_BYTES;
        profile.flush_us = one_of(rng, &[0.0, 30.0, 300.0]);
        let shape = one_of(rng, &SHAPES);
        profile.pages_per_block = shape.chunk_pages;
        profile.faults.seed = rng.random();
        profile.faults.flush_failure = one_of(rng, &[0.0, 0.0, 0.003]);
        profile.faults.bit_flip = one_of(rng, &[0.0, 0.0, 0.0, 0.002]);
        choose_medium(&mut profile, rng);
        if let Some(buffer) = buffer {
            choose_controller(&mut profile, buffer, rng);
        }

        let spare_chunks = if profile.faults.factory_bad > 0.0 { SPARE_CHUNKS } else { 0 };
        let chunk_bytes = u64::from(profile.pages_per_block * PAGE_BYTES);
        Self {
            size: (shape.chunks + spare_chunks) * chunk_bytes,
            // Without an out-of-band area, blocks span pages as they do on a file.
            profile: if profile.write_pointers { kind.fit(&profile) } else { profile },
            format: choose_format(kind, rng),
            fill: one_of(rng, &[0.05, 0.2, 0.2, 0.5, 1.2]),
            clients: one_of(rng, &[1, 4, 12]),
            retained: one_of(rng, &[0, 10, 100]),
        }
    }

    /// Gives each of so many partitions what one log would have.
    pub(super) fn divided(mut self, partitions: u32) -> Self {
        self.format.partitions = partitions;
        self.size *= u64::from(partitions);
        self.profile.zoned.max_active *= partitions;
        self.format.skimpy.thesis_keys =
            self.format.skimpy.thesis_keys.map(|keys| keys * u64::from(partitions));
        if partitions > 1 {
            // The first partition has the chunks at the start of the drive as well.
            self.size += 8 * u64::from(self.profile.pages_per_block * PAGE_BYTES);
        }
        self
    }
}
