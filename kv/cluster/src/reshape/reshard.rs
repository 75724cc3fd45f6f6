//! Asking for a number of shards, and waiting until the primaries have moved the keys.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use semel_replication::{ALL_HASHES, MAX_SHARDS, ShardId};
use semel_store::Result;

use super::abandoned::retire_if_abandoned;
use super::{ReshapeError, check_upgraded, running_spares};
use crate::map::{DEFAULT_BYTES_PER_SEC, Map, Replication};
use crate::protocol::{Response, ShardProgress, ToPrimary};
use crate::router::Router;
use crate::timing::{HEARTBEAT, RESEND};

const LEAST_BYTES_PER_SEC: u64 = 1 << 10;
/// An emptied shard keeps its nodes for as long as it keeps history. That is waited for only if it is this short.
const RETIREMENT_WAIT: Duration = Duration::from_secs(90);

/// A change of the number of shards.
#[derive(Debug, Clone, Copy)]
pub struct Reshard {
    shards: usize,
    bytes_per_sec: u64,
}

impl Reshard {
    /// To `shards` shards, whether that is more or fewer.
    pub fn to(shards: usize) -> Self {
        Self { shards, bytes_per_sec: DEFAULT_BYTES_PER_SEC }
    }

    /// The most bytes a second that each shard copies to others. Default 64 MiB.
    #[must_use]
    pub fn rate(self, bytes_per_sec: u64) -> Self {
        Self { bytes_per_sec, ..self }
    }
}

/// How far a reshard has come.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct ReshardProgress {
    /// An estimate of how much has been moved of what was left when the call began, from 0 to 1.
    pub fraction: f64,
    /// The keys that have changed hands since then. Some may go uncounted at a failover.
    pub keys_moved: u64,
    /// The shards that have no primary that answers.
    pub waiting_for: Vec<u16>,
    /// The shards that have given all their keys away, and still answer for earlier times.
    pub retiring: Vec<u16>,
}

/// The spares that it takes for each of `shards` shards to have all its replicas, if any of those is yet to be made.
fn spares_needed(map: &Map, shards: usize) -> usize {
    let states = || (0..shards as u16).map(|id| map.shard(ShardId(id)));
    if !states().any(|shard| shard.is_new() || shard.is_retired()) {
        return 0;
    }
    states().map(|shard| map.replicas.saturating_sub(shard.members.len())).sum()
}

async fn set_plan(router: &Router, Reshard { shards, bytes_per_sec }: Reshard) -> Result<()> {
    if !(1..=MAX_SHARDS).contains(&shards) {
        return Err(ReshapeError::Shards.into());
    }
    if bytes_per_sec < LEAST_BYTES_PER_SEC {
        return Err(ReshapeError::Rate.into());
    }
    let map = router.refresh().await?;
    if map.shard_count() != shards {
        if map.protocols.replication == Replication::Hermes {
            return Err(ReshapeError::Hermes.into());
        }
        check_upgraded(&map)?;
        let needed = spares_needed(&map, shards);
        let spares = running_spares(router, &map).await;
        if spares < needed {
            return Err(ReshapeError::TooFewNodes { shards, replicas: map.replicas, needed, spares }.into());
        }
    }
    let change = |map: &mut Map| {
        let has_other_rate = map.plan().is_some_and(|plan| plan.bytes_per_sec != bytes_per_sec);
        let is_news = map.shard_count() != shards || has_other_rate;
        map.set_plan(shards, bytes_per_sec);
        is_news
    };
    router.update(change).await.map(drop)
}

async fn ask_progress(router: &Router, shard: ShardId) -> (ShardId, Option<ShardProgress>) {
    match router.ask_within(shard, &ToPrimary::Progress, RESEND).await {
        Ok(Response::Progress(progress)) => {
            router.learn_routes(&progress.routes);
            (shard, Some(progress))
        }
        _ => (shard, None),
    }
}

/// What the primaries say at one moment.
#[derive(Default)]
struct Survey {
    progress: ReshardProgress,
    /// Whether every key is where the plan wants it, and nowhere else but on shards that are retiring.
    is_settled: bool,
    /// The share of all hashes that is yet to be copied.
    left: f64,
    /// What each primary has given away since it started.
    keys_moved: Vec<(ShardId, u64)>,
    history_left: Duration,
}

async fn survey(router: &Router, map: &Map) -> Result<Survey> {
    let answers = join_all(map.live_shards().map(|shard| ask_progress(router, shard))).await;
    let routes = router.routes();
    let surplus = routes.surplus(map.shard_count());
    let is_settled = surplus == 0 && map.has_published(&routes);
    let mut survey = Survey { is_settled, left: surplus as f64 / ALL_HASHES as f64, ..Survey::default() };
    for (shard, answer) in answers {
        let Some(answer) = answer else {
            survey.progress.waiting_for.push(shard.0);
            continue;
        };
        if let Some(to) = answer.blocked_by.filter(|_| answer.plan == map.plan()) {
            return Err(ReshapeError::NoRoom { from: shard.0, to: to.0 }.into());
        }
        survey.is_settled &= !answer.is_busy && answer.plan == map.plan();
        survey.left -= answer.copied_share;
        survey.keys_moved.push((shard, answer.keys_moved));
        if map.is_surplus(shard) && routes.width_of(shard) == 0 {
            survey.progress.retiring.push(shard.0);
            survey.history_left = survey.history_left.max(answer.history_left);
        }
    }
    let silent = || survey.progress.waiting_for.iter().copied().map(ShardId);
    if survey.is_settled && silent().all(|shard| map.is_surplus(shard)) {
        for shard in silent() {
            retire_if_abandoned(router, map, shard).await;
        }
    }
    survey.is_settled &= survey.progress.waiting_for.is_empty();
    Ok(survey)
}

/// Changes the number of shards, and returns when the keys have moved.
pub async fn reshard(
    router: &Router,
    reshard: Reshard,
    mut report: impl FnMut(&ReshardProgress),
) -> Result<()> {
    set_plan(router, reshard).await?;
    let handle = &router.handle;
    let at_first = router.routes().surplus(reshard.shards) as f64 / ALL_HASHES as f64;
    let mut last_counts = BTreeMap::new();
    let mut total_keys = 0;
    let mut settled_at = None;
    loop {
        // The nodes carry on while etcd is away, and so does this.
        let map = router.refresh().await.unwrap_or_else(|_| router.map());
        if let Some(problem) = router.problem() {
            return Err(problem.into());
        }
        if map.shard_count() != reshard.shards {
            return Err(ReshapeError::Superseded { shards: map.shard_count() }.into());
        }
        let Survey { mut progress, is_settled, left, keys_moved, history_left } =
            survey(router, &map).await?;
        for (shard, count) in keys_moved {
            total_keys += count.saturating_sub(last_counts.insert(shard, count).unwrap_or(count));
        }
        progress.keys_moved = total_keys;
        progress.fraction = if at_first > 0.0 { (1.0 - left / at_first).clamp(0.0, 1.0) } else { 1.0 };
        report(&progress);
        if is_settled {
            let waited = handle.now() - *settled_at.get_or_insert(handle.now());
            if progress.retiring.is_empty() || waited + history_left > RETIREMENT_WAIT {
                return Ok(());
            }
        }
        handle.sleep(2 * HEARTBEAT).await;
    }
}
