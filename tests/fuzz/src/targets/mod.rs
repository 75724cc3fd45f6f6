//! The targets. Each takes any bytes, and panics only if the product is at fault.
//!
//! Where a target has several parsers, the first byte of the input chooses one.

mod allocations;
mod configs;
mod drive;
mod dumps;
mod forgery;
mod labels;
mod pages;
mod peers;
mod rdb;
mod resp;
mod traces;

/// No input of a few KiB has a reason to take this much at once.
const HUGE_BYTES: usize = 128 << 20;

pub(crate) struct Target {
    name: &'static str,
    run: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: &[Target] = &[
    Target { name: "resp", run: resp::run, seeds: resp::seeds },
    Target { name: "peers", run: peers::run, seeds: peers::seeds },
    Target { name: "rdb", run: rdb::run, seeds: rdb::seeds },
    Target { name: "dumps", run: dumps::run, seeds: dumps::seeds },
    Target { name: "traces", run: traces::run, seeds: traces::seeds },
    Target { name: "configs", run: configs::run, seeds: configs::seeds },
    Target { name: "pages", run: pages::run, seeds: pages::seeds },
    Target { name: "labels", run: labels::run, seeds: labels::seeds },
];

impl Target {
    pub(crate) fn named(name: &str) -> &'static Self {
        TARGETS.iter().find(|target| target.name == name).expect("there is no such target")
    }

    pub(crate) fn run(&self, input: &[u8]) {
        let largest = allocations::largest_during(|| (self.run)(input));
        assert!(largest < HUGE_BYTES, "{largest} bytes were allocated at once");
    }

    /// A few valid inputs.
    pub(crate) fn seeds(&self) -> Vec<Vec<u8>> {
        (self.seeds)()
    }
}
