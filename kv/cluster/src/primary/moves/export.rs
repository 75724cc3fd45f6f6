//! The source's side of a move.
//!
//! The handover's time is later than every read and write of the keys here, every copy there, and every validator's
//! lease. The destination prepares it first, so that the keys are held up only by one that has just answered.

use std::cell::RefMut;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::{Timestamp, Version, Write};
use semel_replication::{ALL_HASHES, Move, Routes, ShardId, Spans, Status, weight};
use semel_runtime::Instant;
use semel_store::limits::MAX_SKEW;
use semel_store::{Error, Result};
use semel_txn::{KeyHash, Refusal};

use super::changes::{Changes, MOST_CHANGED_BYTES};
use super::role::{Blocked, Role};
use crate::error::ClusterError;
use crate::map::Plan;
use crate::primary::Primary;
use crate::protocol::{MoveStep, Response, ToPrimary};
use crate::router::unexpected;
use crate::timing::{DEADLINE, FENCE, HEARTBEAT, RESEND, SERVER_WAIT, allowance};

/// A move that fails starts again, so it is kept to about this much. Each reads the whole index, so it is also at
/// least one in `MOST_MOVES` of the shard.
const MOVE_BYTES: u64 = 4 << 30;
const MOST_MOVES: u128 = 16;
/// A step carries about this much, or what the plan's rate allows in a tenth of a second.
const STEP_BYTES: usize = 512 << 10;
/// Keys read at once.
const WINDOW: usize = 32;
const HANDOVER_ATTEMPTS: usize = 12;

/// A move that its destination has agreed to.
struct Export {
    number: u64,
    to: ShardId,
    spans: Spans,
    plan: Plan,
    /// All that both shards knew when it began.
    routes: Rc<Routes>,
    expected_bytes: u64,
    /// What is waiting for the next step, and the time up to which it was read.
    batch: Vec<Write>,
    batch_bytes: usize,
    read_until: Timestamp,
    imports: u64,
    /// The time of the last import.
    imported_at: Timestamp,
    last_sent_at: Instant,
    sent_bytes: u64,
    keys: u64,
}

impl Export {
    fn step_bytes(&self) -> usize {
        STEP_BYTES.min(self.plan.bytes_per_sec as usize / 10).max(1)
    }
}

impl Primary {
    pub(in crate::primary) fn is_exporting(&self) -> bool {
        matches!(*self.moves.role.borrow(), Role::Source(_))
    }

    /// Whether a move can keep up with these writes too.
    pub(in crate::primary) fn export_admits(&self, writes: &[Write]) -> bool {
        match &*self.moves.role.borrow() {
            Role::Source(changes) => changes.admits(writes, self.router.handle.now()),
            _ => true,
        }
    }

    /// Has a move copy again the keys of writes that have passed.
    pub(in crate::primary) fn note_changes(&self, writes: &[Write]) {
        if let Role::Source(changes) = &mut *self.moves.role.borrow_mut() {
            changes.note(writes);
        }
    }

    fn changes(&self) -> RefMut<'_, Changes> {
        RefMut::map(self.moves.role.borrow_mut(), |role| match role {
            Role::Source(changes) => changes,
            _ => unreachable!("only the source of a move asks"),
        })
    }

    /// Makes one of the moves that the plan asks for. False if there is none, or its destination is not ready.
    pub(super) async fn export_next(&self, plan: Plan) -> Result<bool> {
        let width = self.holding().width(self.shard);
        let live_bytes = self.replica.ftl.stats().live_bytes.max(1);
        let most = (width * u128::from(MOVE_BYTES) / u128::from(live_bytes)).max(width.div_ceil(MOST_MOVES));
        let routes = self.router.routes();
        let mut choices = routes.next_moves(self.shard, plan.shards, most);
        choices.retain(|&(to, _)| self.router.map().shard(to).primary.is_some());
        if choices.is_empty() {
            self.moves.blocked.set(None);
            return Ok(false);
        }
        let (to, spans) = choices.swap_remove(self.router.random() as usize % choices.len());
        let mut changes = Changes::new(spans.clone(), self.router.protocols.placement());
        for record in self.replica.table().prepared().chain(self.log.borrow().records()) {
            changes.note(&record.writes);
        }
        let export = Export {
            number: self.router.random(),
            to,
            expected_bytes: (u128::from(live_bytes) * spans.width() / width.max(1)) as u64,
            spans,
            plan,
            routes,
            batch: Vec::new(),
            batch_bytes: 0,
            read_until: Timestamp::ZERO,
            imports: 0,
            imported_at: Timestamp::ZERO,
            last_sent_at: self.router.handle.now(),
            sent_bytes: 0,
            keys: 0,
        };
        let outcome = self.in_role(Role::Source(changes), self.export(export)).await;
        self.moves.copied_share.set(0.0);
        if outcome == Err(Error::Full) {
            self.moves.blocked.set(Some(Blocked { plan, by: to }));
        }
        outcome
    }

    async fn send(&self, export: &Export, step: MoveStep, limit: Duration) -> Result<Response> {
        Ok(self.router.ask_within(export.to, &ToPrimary::Receive(export.number, step), limit).await?)
    }

    async fn export(&self, mut export: Export) -> Result<bool> {
        let begin = MoveStep::Begin {
            plan: export.plan,
            routes: export.routes.clone(),
            bytes: export.expected_bytes,
        };
        match self.send(&export, begin, RESEND).await {
            Ok(Response::Routes(theirs)) => export.routes = Rc::new(export.routes.with(theirs.moves())),
            Ok(Response::Moved(_)) | Err(_) => return Ok(false),
            Ok(other) => return Err(unexpected(other)),
        }
        self.moves.blocked.set(None);
        self.copy_all(&mut export).await?;
        for _ in 0..HANDOVER_ATTEMPTS {
            self.copy_most_changes(&mut export).await?;
            let outcome = self.try_handover(&mut export).await;
            self.changes().fence_until(Instant::default());
            if outcome? {
                self.replica.keys_moved.set(self.replica.keys_moved.get() + export.keys);
                tracing::info!(
                    "shard {} has given {} keys to shard {}",
                    self.shard.0,
                    export.keys,
                    export.to.0
                );
                return Ok(true);
            }
            self.router.handle.sleep(FENCE).await;
        }
        Err(ClusterError::MoveAbandoned.into())
    }

    /// The write that gives a key what its last write so far left, and a time at which it held that.
    async fn latest_state(&self, key: Bytes) -> Result<(Write, Timestamp)> {
        let hash = KeyHash::of(&key);
        let written = self.validator.borrow().latest_write(hash);
        let is_decided = || self.validator.borrow().prepared(hash).is_none_or(|prepared| prepared > written);
        if !is_decided() && !self.wait(DEADLINE / 2, is_decided).await {
            return Err(ClusterError::MoveAbandoned.into());
        }
        loop {
            let at = written.max(self.replica.table().stable());
            let found = match self.lookup(&key, at).await {
                Err(Error::TooOld) => continue,
                outcome => outcome?.map_err(|lost| Error::Io(lost.to_string()))?,
            };
            let write = match found.value {
                Some(value) => Write::put(key, value).expiring(found.expires),
                None => Write::delete(key),
            };
            return Ok((write, at));
        }
    }

    /// Reads keys into the batch, and sends that whenever it is full. Returns their weight.
    async fn copy(&self, export: &mut Export, keys: &[Bytes], is_paced: bool) -> Result<usize> {
        let step_bytes = if is_paced { export.step_bytes() } else { STEP_BYTES };
        let mut total = 0;
        for window in keys.chunks(WINDOW) {
            for (write, at) in try_join_all(window.iter().map(|key| self.latest_state(key.clone()))).await? {
                let bytes = weight(std::slice::from_ref(&write));
                total += bytes;
                export.batch_bytes += bytes;
                export.batch.push(write);
                export.read_until = export.read_until.max(at);
                if export.batch_bytes >= step_bytes {
                    self.send_batch(export, is_paced).await?;
                }
            }
        }
        Ok(total)
    }

    async fn send_batch(&self, export: &mut Export, is_paced: bool) -> Result<()> {
        let handle = &self.router.handle;
        if self.router.map().plan().is_some_and(|plan| plan.shards != export.plan.shards) {
            return Err(ClusterError::MoveAbandoned.into());
        }
        export.plan = self.router.map().plan().unwrap_or(export.plan);
        let bytes = std::mem::take(&mut export.batch_bytes);
        let share = Duration::from_secs_f64(bytes as f64 / export.plan.bytes_per_sec as f64);
        let next_due = handle.now() + if is_paced { share } else { Duration::ZERO };
        loop {
            export.imports += 1;
            let writes = std::mem::take(&mut export.batch);
            let step = MoveStep::Import { number: export.imports, writes, after: export.read_until };
            match self.send(export, step, DEADLINE / 2).await? {
                Response::Time(time) => export.imported_at = export.imported_at.max(time),
                other => return Err(unexpected(other)),
            }
            export.last_sent_at = handle.now();
            // The destination must hear something even during a long pause.
            let wake_at = next_due.min(handle.now() + DEADLINE / 4);
            if wake_at > handle.now() {
                self.wait(wake_at - handle.now(), || self.is_crowded()).await;
            }
            if handle.now() >= next_due || self.is_crowded() || self.is_deposed() {
                break;
            }
        }
        export.sent_bytes += bytes as u64;
        let done = (export.sent_bytes as f64 / export.expected_bytes.max(1) as f64).min(1.0);
        self.moves.copied_share.set(done * export.spans.width() as f64 / ALL_HASHES as f64);
        Ok(())
    }

    /// Copies a step's worth of the changed keys. The batch is empty before and after, so it has no key twice.
    async fn copy_changes(&self, export: &mut Export) -> Result<()> {
        let keys = self.changes().take(STEP_BYTES);
        self.copy(export, &keys, false).await?;
        self.send_batch(export, false).await
    }

    fn is_crowded(&self) -> bool {
        self.changes().bytes() > MOST_CHANGED_BYTES / 2
    }

    /// Copies up to about `bytes` of the changes, if they are close to holding writers up.
    async fn relieve_changes(&self, export: &mut Export, bytes: usize) -> Result<()> {
        for _ in 0..bytes.div_ceil(STEP_BYTES) {
            if !self.is_crowded() {
                break;
            }
            self.send_batch(export, false).await?;
            self.copy_changes(export).await?;
        }
        Ok(())
    }

    /// Copies a few keys for the first time. While changes pile up, the pace is dropped, and they get as much again.
    async fn copy_window(&self, export: &mut Export, keys: &[Bytes]) -> Result<()> {
        let bytes = self.copy(export, keys, true).await?;
        self.relieve_changes(export, bytes).await
    }

    async fn copy_all(&self, export: &mut Export) -> Result<()> {
        let mut cursor = 0;
        loop {
            let page = self.replica.ftl.scan(cursor, 1024, Timestamp::LATEST).await?;
            let present = page.keys.into_iter().filter(|listed| listed.present).map(|listed| listed.key);
            let keys: Vec<_> = present.filter(|key| self.changes().is_moving(key)).collect();
            export.keys += keys.len() as u64;
            for window in keys.chunks(WINDOW) {
                self.copy_window(export, window).await?;
            }
            cursor = page.cursor;
            self.relieve_changes(export, STEP_BYTES).await?;
            if cursor == 0 || self.router.handle.now() - export.last_sent_at > DEADLINE / 4 {
                self.send_batch(export, true).await?;
            }
            if cursor == 0 {
                return Ok(());
            }
            semel_runtime::yield_now().await;
        }
    }

    /// Copies changes until few are left and the validators' lease is over. Writers wait for this, so it is not paced.
    async fn copy_most_changes(&self, export: &mut Export) -> Result<()> {
        loop {
            let is_nearly_done = self.changes().tighten(STEP_BYTES);
            self.copy_changes(export).await?;
            if !is_nearly_done {
                continue;
            }
            if self.validator_leases.borrow().until() < self.router.wall() {
                return Ok(());
            }
            self.router.handle.sleep(HEARTBEAT / 2).await;
        }
    }

    /// Fences the keys, copies their last changes and hands them over. False if the fence lapses first.
    async fn try_handover(&self, export: &mut Export) -> Result<bool> {
        let handle = &self.router.handle;
        let until = handle.now() + FENCE + allowance(self.changes().bytes());
        self.changes().fence_until(until);
        let mut after = Timestamp::ZERO;
        let mut lead = Duration::ZERO;
        while handle.now() < until {
            if self.changes().bytes() > 0 {
                self.copy_changes(export).await?;
                continue;
            }
            let latest_use = self.validator.borrow().latest_use_of_any().max(self.replica.table().stable());
            let leased_until = self.validator_leases.borrow().until();
            after = after.max(latest_use).max(leased_until).max(export.imported_at);
            let aim = after.max((after + lead).min(self.router.wall() + MAX_SKEW / 2));
            if self.is_ahead(self.earliest_own_time(aim)) {
                handle.sleep(HEARTBEAT / 10).await;
                continue;
            }
            let id = self.own_id_now(aim);
            self.ownership.borrow_mut().proposed = Some(export.spans.clone());
            let vote = self.hand_over_at(export, id, until).await;
            self.ownership.borrow_mut().proposed = None;
            self.progress.notify();
            match vote? {
                Response::Status(Status::Prepared | Status::Committed) => return Ok(true),
                Response::Refused(Refusal::TooEarly(bar)) => after = bar,
                Response::Failed(error) => return Err(error),
                _ => handle.sleep(HEARTBEAT / 5).await,
            }
            lead = (2 * lead).clamp(Duration::from_millis(1), MAX_SKEW);
        }
        Ok(false)
    }

    /// Two-phase commit of a handover. Returns the vote that ended it.
    async fn hand_over_at(&self, export: &Export, id: Version, fenced_until: Instant) -> Result<Response> {
        let handle = &self.router.handle;
        let handover = Move { at: id.time, from: self.shard, to: export.to, spans: export.spans.clone() };
        let routes = Rc::new(export.routes.with(&[handover]));
        let accept = MoveStep::Accept { id, imports: export.imports, routes: routes.clone() };
        let asked = handle.timeout(fenced_until - handle.now(), self.send(export, accept, SERVER_WAIT)).await;
        let mut vote = asked.and_then(Result::ok).unwrap_or(Response::Busy);
        if matches!(vote, Response::Status(Status::Prepared)) {
            let holding = self.holding().after_move(routes, id.time, true).to_write();
            let is_due = || handle.now() < fenced_until;
            vote = self.vote_on_own(id, &[export.to], &[holding], &is_due).await?;
        }
        // Only this task could have prepared it here, so any other vote means that it never commits.
        let committed = matches!(vote, Response::Status(Status::Prepared | Status::Committed));
        self.router.tell(export.to, ToPrimary::Decide(id, committed));
        self.decide(id, committed).await?;
        Ok(vote)
    }
}
