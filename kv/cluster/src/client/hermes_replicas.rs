//! Finding a replica for a request to a cluster that uses Hermes: this process's own if it can serve, or else any member.
//!
//! A write goes to another replica only once the first has said that nothing changed. Until then it is repeated to that
//! one, which remembers the outcome.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_replication::ShardId;
use semel_replication::hermes::Update;
use semel_runtime::Instant;
use semel_store::limits::VALUE_BYTES;
use semel_store::{Error, Listing, Result, bump};

use crate::hermes::Hermes;
use crate::hermes::messages::{Change, FromHermes, Pass, ToHermes};
use crate::map::NodeId;
use crate::protocol::{Failure, Request, Response};
use crate::router::Router;
use crate::timing::{DEADLINE, HEARTBEAT, POLL, RESEND, allowance};

const RETRY: Duration = Duration::from_millis(20);

/// Where a read was answered.
pub(super) struct ReadCounts<'a> {
    pub(super) local: &'a Cell<u64>,
    pub(super) forwarded: &'a Cell<u64>,
}

pub(super) struct Replicas {
    router: Rc<Router>,
    /// The latest pass of each member, and when it came.
    passes: RefCell<BTreeMap<NodeId, (Pass, Instant)>>,
    /// The members that have lately failed to serve, and when.
    shunned: RefCell<BTreeMap<NodeId, Instant>>,
}

/// Whether another replica may do better. Such an error leaves nothing changed.
fn is_replica_s_own(error: &Error) -> bool {
    matches!(error, Error::Unavailable(_) | Error::Corrupt | Error::ReadOnly(_))
}

fn unavailable(shard: ShardId) -> Error {
    Error::Unavailable(format!("shard {} is unavailable", shard.0))
}

impl Replicas {
    pub(super) fn new(router: &Rc<Router>) -> Self {
        Self { router: router.clone(), passes: RefCell::default(), shunned: RefCell::default() }
    }

    /// Any member of a shard, and if possible one that has not just failed.
    fn choose(&self, shard: ShardId) -> Option<NodeId> {
        let now = self.router.handle.now();
        let map = self.router.map();
        let mut shunned = self.shunned.borrow_mut();
        shunned.retain(|_, &mut at| now - at < POLL);
        let members = &map.shard(shard).members;
        let start = self.router.random() as usize % members.len().max(1);
        let in_turn = members.iter().cycle().skip(start).take(members.len());
        in_turn.min_by_key(|member| shunned.get(member)).copied()
    }

    async fn shun(&self, member: Option<NodeId>) {
        if let Some(member) = member {
            self.shunned.borrow_mut().insert(member, self.router.handle.now());
            self.passes.borrow_mut().remove(&member);
        }
        self.router.refresh_soon();
        self.router.handle.sleep(RETRY).await;
    }

    async fn ask(
        &self,
        to: NodeId,
        shard: ShardId,
        message: ToHermes,
        limit: Duration,
    ) -> Result<Response, Failure> {
        self.router.call_node(to, Request::Hermes(shard, message), limit).await
    }

    pub(super) async fn read(
        &self,
        own: Option<Rc<Hermes>>,
        key: &Bytes,
        counts: ReadCounts<'_>,
    ) -> Result<Update> {
        let handle = &self.router.handle;
        let shard = self.router.shard_of(key);
        let own = own.filter(|own| own.shard() == Some(shard));
        let deadline = handle.now() + DEADLINE;
        let mut last_error = unavailable(shard);
        let mut limit = RESEND;
        while handle.now() < deadline {
            if let Some(own) = own.as_ref().filter(|own| own.may_read()) {
                match own.read(key, deadline.min(handle.now() + RESEND)).await {
                    Err(Error::Unavailable(_)) if own.is_leased() => continue,
                    Err(error) if is_replica_s_own(&error) => last_error = error,
                    outcome => return outcome.inspect(|_| bump(counts.local)),
                }
            }
            let member = self.choose(shard);
            if let Some(member) = member {
                match self.ask(member, shard, ToHermes::Read(key.clone()), limit).await {
                    Ok(Response::Hermes(FromHermes::Value(update))) => {
                        bump(counts.forwarded);
                        return Ok(update);
                    }
                    Ok(Response::Failed(error)) if is_replica_s_own(&error) => last_error = error,
                    Ok(Response::Failed(error)) => return Err(error),
                    Err(Failure::Rejected(why)) => last_error = Error::Unavailable(why),
                    // The answer may be slow for its size.
                    Err(Failure::Lost) => limit = (limit + RESEND / 2).min(allowance(VALUE_BYTES)),
                    _ => {}
                }
            }
            self.shun(member).await;
        }
        Err(last_error)
    }

    async fn pass_of(&self, member: NodeId, shard: ShardId) -> Option<Pass> {
        let now = self.router.handle.now();
        if let Some(&(pass, _)) =
            self.passes.borrow().get(&member).filter(|&&(_, came_at)| now - came_at < POLL)
        {
            return Some(pass);
        }
        let Ok(Response::Hermes(FromHermes::Pass(pass))) =
            self.ask(member, shard, ToHermes::Pass, 2 * HEARTBEAT).await
        else {
            return None;
        };
        self.note_pass(member, pass);
        Some(pass)
    }

    fn note_pass(&self, member: NodeId, pass: Pass) {
        let now = self.router.handle.now();
        let mut passes = self.passes.borrow_mut();
        if passes.insert(member, (pass, now)).is_none() {
            passes.retain(|_, &mut (_, came_at)| now - came_at < POLL);
        }
    }

    /// Has one member coordinate a write.
    async fn forward(
        &self,
        member: NodeId,
        shard: ShardId,
        change: &Change,
        deadline: Instant,
    ) -> Result<()> {
        let handle = &self.router.handle;
        let pass = self.pass_of(member, shard).await.ok_or_else(|| unavailable(shard))?;
        let message = ToHermes::Write(pass, self.router.random(), change.clone());
        let excused = allowance(change.contents.value.as_ref().map_or(0, Bytes::len));
        let mut is_sent = false;
        loop {
            match self.ask(member, shard, message.clone(), RESEND + excused).await {
                Ok(Response::Hermes(FromHermes::Written(outcome, pass))) => {
                    self.note_pass(member, pass);
                    return outcome;
                }
                Ok(Response::Failed(error)) => return Err(error),
                Ok(_) | Err(Failure::Lost) => is_sent = true,
                Err(_) if !is_sent => return Err(unavailable(shard)),
                Err(_) => {}
            }
            let is_gone = self.router.map().shard_of(member) != Some(shard);
            if is_gone || handle.now() >= deadline + excused {
                return Err(Error::InDoubt("the replica that was coordinating it has fallen silent".into()));
            }
            self.shun(Some(member)).await;
        }
    }

    pub(super) async fn write(&self, own: Option<Rc<Hermes>>, change: &Change) -> Result<()> {
        let handle = &self.router.handle;
        let shard = self.router.shard_of(&change.key);
        let own = own.filter(|own| own.shard() == Some(shard));
        let deadline = handle.now() + DEADLINE;
        loop {
            if let Some(own) = own.as_ref().filter(|own| own.is_leased()) {
                match own.write(change, deadline).await {
                    Err(error) if is_replica_s_own(&error) && handle.now() < deadline => {}
                    outcome => return outcome,
                }
            }
            let member = self.choose(shard);
            let outcome = match member {
                Some(member) => self.forward(member, shard, change, deadline).await,
                None => Err(unavailable(shard)),
            };
            match outcome {
                Err(error) if is_replica_s_own(&error) && handle.now() < deadline => self.shun(member).await,
                outcome => return outcome,
            }
        }
    }

    /// One step of a scan of a shard, at its primary, since a cursor is good on one replica only. Also gives the epoch.
    pub(super) async fn scan(
        &self,
        shard: ShardId,
        cursor_of: impl Fn(u64) -> u64,
        effort: usize,
    ) -> Result<(Listing, u64)> {
        let deadline = self.router.handle.now() + DEADLINE;
        while self.router.handle.now() < deadline {
            let state = self.router.map().shard(shard).clone();
            let scan = ToHermes::Scan { cursor: cursor_of(state.epoch.0), effort };
            if let Some(primary) = state.primary
                && let Ok(Response::Hermes(FromHermes::Keys(listing))) =
                    self.ask(primary, shard, scan, POLL).await
            {
                return Ok((listing, state.epoch.0));
            }
            self.shun(None).await;
        }
        Err(unavailable(shard))
    }
}
