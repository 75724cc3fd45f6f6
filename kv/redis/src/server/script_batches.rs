//! Scripts that follow each other in a client's pipeline run as one transaction. A job queue's scripts all rewrite the same
//! few headers and nodes, and so they share those reads and writes.
//!
//! Each must fare as it would alone. So whatever goes wrong with several, the first runs again by itself.

use std::time::Duration;

use semel_store::{Error, Result, Scope, Transaction};

use super::answer::Answer;
use super::context::{Context, contain};
use super::effects::Effects;
use super::session::Session;
use super::{calls, commit};
use crate::commands::{Args, Command};
use crate::resp::Reply;

/// A batch takes no more scripts once it has this many, has run this long, or holds this much.
pub(super) const BATCH_SCRIPTS: usize = 64;
const BATCH_TIME: Duration = Duration::from_millis(2);
const BATCH_BYTES: usize = 1 << 20;

pub(super) type ScriptCall<'a> = (&'static Command, Args<'a>);

struct Ran {
    reply: Reply,
    took: Duration,
}

impl Session {
    /// Runs the first of some scripts and maybe more of them, and answers those.
    pub(super) async fn run_scripts(&mut self, scripts: &[ScriptCall<'_>]) -> Vec<Answer> {
        let shared = self.shared.clone();
        let scripts = &scripts[..scripts.len().min(self.scripts_per_batch)];
        let _turn = shared.scripts.take_turn(scripts).await;
        let started = shared.store.handle().now();
        let mut allowed = scripts;
        let mut attempts = 0;
        let mut begun = 0;
        let (outcome, ticket) = loop {
            let attempt = async |txn: &mut Transaction, effects: &mut Effects| {
                attempts += 1;
                let batch = std::mem::replace(&mut allowed, &scripts[..1]);
                self.run_batch(&mut Context::new(&shared, &self.client, txn, effects), batch, &mut begun)
                    .await
            };
            let (outcome, ticket) = commit::run(&shared, &Scope::default(), attempt).await;
            let has_changed_nothing = !matches!(outcome, Ok(_) | Err(Error::InDoubt(_)));
            if begun <= 1 || !has_changed_nothing {
                break (outcome, ticket);
            }
            begun = 0;
        };
        // A large batch that keeps losing would waste most of its work.
        self.scripts_per_batch = if attempts > 1 { 1 } else { BATCH_SCRIPTS.min(self.scripts_per_batch + 1) };

        let results = outcome.unwrap_or_else(|error| {
            let took = shared.store.handle().now() - started;
            (0..begun.max(1)).map(|_| Ran { reply: error.clone().into(), took }).collect()
        });
        let mut answers = Vec::with_capacity(results.len());
        for (&(command, args), Ran { reply, took }) in scripts.iter().zip(results) {
            self.count(command.name, args, took, &reply);
            answers.push(Answer::new(reply, ticket));
        }
        answers
    }

    /// One attempt. It sets `begun` to the number of scripts that it has begun.
    async fn run_batch(
        &self,
        context: &mut Context<'_>,
        scripts: &[ScriptCall<'_>],
        begun: &mut usize,
    ) -> Result<Vec<Ran>> {
        let handle = self.shared.store.handle();
        let started = handle.now();
        let mut clock = started;
        let mut results = Vec::with_capacity(scripts.len());
        let mut reply_bytes = 0;
        for &(command, args) in scripts {
            *begun = results.len() + 1;
            let reply = match contain(calls::run_step(context, command, args).await) {
                Err(_) if context.follows_script => return Err(Error::Conflict),
                outcome => outcome?,
            };
            let before = std::mem::replace(&mut clock, handle.now());
            reply_bytes += reply.size();
            // A later script may load the missing one, and then another attempt would run it.
            let lacks_script = matches!(&reply, Reply::Error(error) if error.starts_with("NOSCRIPT"));
            results.push(Ran { reply, took: clock - before });
            let held = reply_bytes + context.txn.held() + context.effects.held();
            let is_full = clock - started >= BATCH_TIME || held >= BATCH_BYTES;
            if is_full || lacks_script || self.concerns_others_now(context.txn) {
                break;
            }
            context.follows_script = true;
        }
        Ok(results)
    }

    /// The next script must not take what this one has brought for a blocked client, nor undo a swap that WATCH must see.
    fn concerns_others_now(&self, txn: &Transaction) -> bool {
        let waiters = &self.shared.waiters;
        let may_unblock = !waiters.is_empty()
            && txn.changes().any(|change| waiters.has_any(change.name.database, &change.name.key));
        may_unblock || txn.has_swapped_databases()
    }
}
