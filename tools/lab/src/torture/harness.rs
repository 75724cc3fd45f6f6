//! The state that one trial's clients share.
//!
//! Every random choice comes from the one generator here, so a trial is a function of its seed. The order of the
//! draws, and the type of each, is part of what a seed means.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use rand::distr::uniform::SampleUniform;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_ftl::{Error, FtlKind};
use semel_nvme_emu::{DeviceError, Emulator};
use semel_runtime::Handle;
use semel_sim::collections::Journal;

use super::coverage::Coverage;
use super::drive::{BufferKind, Setup};
use super::model::Model;

/// The first few keys get a large share of the requests.
const HOT_KEYS: usize = 3;

pub(super) struct Harness {
    pub(super) handle: Handle,
    pub(super) ssd: Rc<Emulator>,
    pub(super) setup: Setup,
    /// It has no keys until the first mount shows the FTL's capacity.
    pub(super) model: RefCell<Model>,
    pub(super) coverage: RefCell<Coverage>,
    /// If it is there, a key-value FTL holds collections instead of the model's keys.
    pub(super) journal: Option<Journal>,
    rng: RefCell<Pcg64Mcg>,
    /// The logical time that versions carry.
    clock: Cell<u64>,
}

/// Keys have from 1 to 24 bytes.
pub(super) fn key_name(key: usize) -> Bytes {
    format!("{key:0width$}", width = 1 + key % 24).into()
}

impl Harness {
    pub(super) fn new(
        handle: Handle,
        kind: FtlKind,
        buffer: Option<BufferKind>,
        partitions: u32,
        seed: u64,
    ) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let setup = Setup::new(kind, buffer, &mut rng).divided(partitions);
        let ssd = Emulator::scratch(&handle, &setup.profile, setup.size)
            .expect("the drive is small and its profile sound");
        tracing::debug!("{setup:?}");
        Self {
            handle,
            ssd: Rc::new(ssd),
            setup,
            model: RefCell::new(Model::new(0)),
            coverage: RefCell::new(Coverage { seeds: 1, ..Coverage::default() }),
            journal: None,
            rng: RefCell::new(rng),
            clock: Cell::new(1000),
        }
    }

    pub(super) fn pick<T: SampleUniform + PartialOrd>(&self, range: Range<T>) -> T {
        self.rng.borrow_mut().random_range(range)
    }

    pub(super) fn chance(&self, probability: f64) -> bool {
        self.rng.borrow_mut().random_bool(probability)
    }

    pub(super) fn pick_key(&self) -> usize {
        let keys = if self.chance(0.3) { HOT_KEYS } else { self.model.borrow().keys() };
        self.pick(0..keys)
    }

    /// How much history a store keeps.
    pub(super) fn retain(&self) -> Duration {
        Duration::from_millis(self.setup.retained)
    }

    pub(super) fn now(&self) -> u64 {
        self.clock.get()
    }

    /// Advances the logical time, and returns it.
    pub(super) fn tick(&self) -> u64 {
        self.clock.set(self.clock.get() + 1);
        self.clock.get()
    }

    /// Whether a power cut or the faults of this drive account for an error.
    pub(super) fn explains(&self, error: &Error) -> bool {
        let faults = &self.setup.profile.faults;
        let text = error.to_string();
        if text.contains(&DeviceError::PowerLost.to_string()) {
            return true;
        }
        if faults.flush_failure > 0.0 && text.contains("flush failed") {
            return true;
        }
        if faults.erase_failure > 0.0 && text.contains("worn out") {
            return true;
        }
        let is_damage = text.contains("damage") || *error == Error::Corrupt;
        faults.bit_flip > 0.0 && is_damage
    }
}
