//! Durable writes to one shard of three replicas, beside those to an etcd of three members.
//!
//! Each turn has a new cluster to itself, so that neither side's background work falls into the other's turn. One
//! thread runs all the clients. After the turn, every key is read back and checked.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::try_join_all;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use super::caller::Caller;
use super::etcd::{self, Etcd};
use super::grpc::Grpc;
use super::process::wait_for;
use super::resp::Resp;
use super::shard::{FORMAT_FLAGS, SERVE_FLAGS, Shard};
use crate::args::Args;
use crate::ledger::Ledger;
use crate::scores::{RATE, Scores, Target};
use crate::sides::Side;
use crate::work::{Call, Choice, Client, End, Sample, Turn, Work};

const WORK: &str = "Replicated SET";
const CLIENTS: usize = 50;
pub(super) const KEYS: u64 = 50_000;
pub(super) const REPLICAS: usize = 3;
/// A shard deletes each transaction's record 8 to 9 s after its commit. That work must be part of the turn.
const UNTIL_FORGETTING: Duration = Duration::from_secs(9);

async fn make_calls(caller: &mut impl Caller, mut client: Client) -> anyhow::Result<Client> {
    while let Some(call) = client.next_call() {
        match call {
            Call::Gets(gets) => {
                for get in &gets {
                    client.got(get, caller.get(&get.key).await?.as_deref())?;
                }
            }
            Call::Puts(mut puts) => {
                for put in &mut puts {
                    caller.put(&put.key, std::mem::take(&mut put.value)).await?;
                }
                client.acknowledged(&puts);
            }
        }
    }
    Ok(client)
}

async fn drive(callers: &mut [impl Caller], work: Work, ledger: &Arc<Ledger>) -> anyhow::Result<Sample> {
    let turn = Turn::start(work, ledger)?;
    let calls = callers.iter_mut().zip(turn.clients()).map(|(caller, client)| make_calls(caller, client));
    let sample = turn.finish(try_join_all(calls).await?, || {})?;
    // The CPU time and the bytes written are this process's, not the servers'.
    Ok(Sample { cpu_us: None, amplification: None, ..sample })
}

/// Writes every key, does the work unmeasured for `warm_up`, measures it, and reads every key back.
pub(super) async fn take_turn(
    callers: &mut [impl Caller],
    work: Work,
    warm_up: Duration,
) -> anyhow::Result<Sample> {
    let ledger = Arc::new(Ledger::new(KEYS));
    let every_key = Work { choice: Choice::InOrder, end: End::Requests(KEYS), get_percent: 0, ..work };
    drive(callers, every_key, &ledger).await?;
    drive(callers, Work { end: End::After(warm_up), seed: work.seed + 1, ..work }, &ledger).await?;
    let sample = drive(callers, work, &ledger).await?;
    drive(callers, Work { get_percent: 100, ..every_key }, &ledger).await?;
    Ok(sample)
}

pub(super) fn runtime() -> anyhow::Result<Runtime> {
    Ok(Builder::new_current_thread().enable_io().build()?)
}

struct ShardSide<'a> {
    folder: &'a Path,
}

impl Side for ShardSide<'_> {
    fn name(&self) -> &'static str {
        "shard"
    }

    fn settings(&self) -> String {
        format!(
            "{REPLICAS} replicas, `{FORMAT_FLAGS}`, `{SERVE_FLAGS}`; {KEYS} keys, {CLIENTS} clients of the primary"
        )
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let folder = TempDir::new_in(self.folder)?;
        let shard = Shard::start(folder.path(), REPLICAS, &[])?;
        let primary = wait_for("the shard", || shard.primary())?;
        let sample = runtime()?.block_on(async {
            let mut callers = try_join_all((0..work.clients).map(|_| Resp::connect(primary))).await?;
            take_turn(&mut callers, work, UNTIL_FORGETTING).await
        })?;
        shard.primary()?;
        Ok(sample)
    }
}

struct EtcdSide<'a> {
    folder: &'a Path,
    version: String,
}

impl Side for EtcdSide<'_> {
    fn name(&self) -> &'static str {
        "etcd"
    }

    fn settings(&self) -> String {
        format!(
            "version {}, {REPLICAS} members, default flags; {KEYS} keys, {CLIENTS} clients on one gRPC connection to the leader",
            self.version
        )
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let folder = TempDir::new_in(self.folder)?;
        let mut etcd = Etcd::start(folder.path(), REPLICAS)?;
        let runtime = runtime()?;
        let leader = wait_for("etcd", || runtime.block_on(etcd.leader()))?;
        runtime.block_on(async {
            // etcd is faster when its clients share a connection than when each has its own.
            let mut callers = vec![Grpc::connect(leader).await?; work.clients];
            // Writing every key takes it long enough to warm up.
            let sample = take_turn(&mut callers, work, Duration::ZERO).await?;
            ensure!(etcd.leader().await? == leader, "etcd changed its leader during the turn");
            Ok(sample)
        })
    }
}

pub(super) fn run(args: &Args, folder: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    let mut shard = ShardSide { folder };
    let mut etcd = EtcdSide { folder, version: etcd::version()? };
    let work = Work::new(CLIENTS, 0, args.turn);
    for round in 0..args.rounds {
        scores.round(round, WORK, work, &mut [&mut shard, &mut etcd])?;
    }
    scores.compare(WORK, [shard.name(), etcd.name()], RATE, Target::AtLeast(10.0));
    scores.close(&[&shard, &etcd]);
    Ok(())
}
