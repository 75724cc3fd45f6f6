//! Semel beside its peers. Every side gets the same requests, makes each write durable before its reply, and has
//! each value that it returns checked. The sides take turns, and a ratio is always taken within one round.
//!
//! | Module | Job |
//! |---|---|
//! | `args` | The flags |
//! | `engines`, `ranges`, `servers`, `growth` | The four parts: what runs, and what is compared |
//! | `collections` | Three more, on the server's collections |
//! | `bullmq` | One more: a real job queue on the server and on Redis |
//! | `cluster` | Two more: real clusters beside etcd and the release, and the hot cache |
//! | `cores` | One more: Semel with partitions beside itself without |
//! | `sides` | Semel and each peer, behind one interface |
//! | `work`, `ledger`, `gaps` | The requests, and what a read may return |
//! | `scores`, `plot` | Ratios with their spread, as tables and as a chart |

mod args;
mod bullmq;
mod cluster;
mod collections;
mod cores;
mod engines;
mod gaps;
mod growth;
mod ledger;
mod plot;
mod ranges;
mod scores;
mod servers;
mod sides;
mod work;

use anyhow::Context;
use clap::Parser;

use args::{Args, Part};
use scores::Scores;

fn run_parts(args: &Args, scores: &mut Scores) -> anyhow::Result<()> {
    for part in &args.only {
        let folder = tempfile::TempDir::with_prefix_in("peers-", &args.dir)
            .with_context(|| format!("cannot make a folder in {}", args.dir.display()))?;
        match part {
            Part::Engines => engines::run(args, folder.path(), scores)?,
            Part::Ranges => ranges::run(args, folder.path(), scores)?,
            Part::Servers => servers::run(args, folder.path(), scores)?,
            Part::HotKey => collections::hot_key::run(args, folder.path(), scores)?,
            Part::Large => collections::large::run(args, folder.path(), scores)?,
            Part::Queue => collections::queue::run(args, folder.path(), scores)?,
            Part::Bullmq => bullmq::run(args, folder.path(), scores)?,
            Part::Growth => growth::run(args, folder.path(), scores)?,
            Part::Cluster => cluster::run(args, folder.path(), scores)?,
            Part::Cores => cores::run(args, folder.path(), scores)?,
            Part::HotCache => cluster::hot_cache::run(args, folder.path(), scores)?,
        }
    }
    Ok(())
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    ledger::Ledger::self_test()?;
    let mut scores = Scores::default();
    let outcome = run_parts(&args, &mut scores);
    // What was measured before a failure is still worth having.
    print!("{}", scores.report());
    outcome?;
    if let Some(path) = &args.plot {
        plot::draw(&scores, path)?;
    }
    Ok(())
}
