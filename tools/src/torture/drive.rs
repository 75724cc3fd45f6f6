//! The drive and the workload that a seed stands for.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64Mcg;
use semel_ftl::{Format, FtlKind};
use semel_nvme_emu::Profile;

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

impl Setup {
    pub(super) fn new(kind: FtlKind, rng: &mut Pcg64Mcg) -> Self {
        let mut profile = Profile::paper();
        (profile.channels, profile.dies_per_channel, profile.page_size, profile.flush_us) =
            (2, 2, 1024, one_of(rng, &[0.0, 30.0, 300.0]));
        // Many short chunks make segments that are striped over dies.
        let (pages, chunks) = one_of(rng, &[(16, 56), (16, 56), (8, 110), (32, 56), (2, 500)]);
        profile.pages_per_block = pages;
        let faults = &mut profile.faults;
        faults.seed = rng.random();
        faults.flush_failure = one_of(rng, &[0.0, 0.0, 0.003]);
        faults.bit_flip = one_of(rng, &[0.0, 0.0, 0.0, 0.002]);
        match rng.random_range(0..6) {
            0 | 1 => profile.write_pointers = false,
            2 => {
                (profile.pages_per_block, profile.zoned.capacity_pages, profile.zoned.max_active) =
                    (pages + pages / 2, pages, one_of(rng, &[4, 6, 14]))
            }
            3 if pages > 2 => {
                (faults.factory_bad, faults.program_failure, faults.erase_failure) = (0.02, 0.0003, 0.002);
                faults.endurance = one_of(rng, &[0, 0, 12]);
            }
            _ => {}
        }
        let extra = if profile.faults.factory_bad > 0.0 { 20 } else { 0 };
        let mut format = Format::new(kind).seeded(rng.random());
        (format.skimpy.keys_per_bucket, format.skimpy.cache_percent) =
            (one_of(rng, &[2, 5, 5, 8]), one_of(rng, &[0, 10, 100]));
        format.skimpy.thesis_keys = one_of(rng, &[None, None, None, Some(150)]);
        Self {
            size: (chunks + extra) * u64::from(profile.pages_per_block) * 1024,
            // Without an out-of-band area, blocks span pages as they do on a file.
            profile: if profile.write_pointers { kind.fit(&profile) } else { profile },
            format,
            fill: one_of(rng, &[0.05, 0.2, 0.2, 0.5, 1.2]),
            clients: one_of(rng, &[1, 4, 12]),
            retained: one_of(rng, &[0, 10, 100]),
        }
    }
}
