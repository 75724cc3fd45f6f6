//! Running a connection's requests in order, and together where neighbours can share work.

use std::io;

use super::{Connection, MODEST_BYTES, UNSENT_BYTES};
use crate::resp::{Reply, Request};
use crate::server::answer::Answer;
use crate::server::script_batches::BATCH_SCRIPTS;

/// Commands in one turn.
const TURN: usize = 512;
/// Requests that are parsed ahead, and consecutive GETs that read at once.
const WINDOW: usize = 16;

impl Connection {
    /// Parses until `count` requests are at hand.
    fn parse(&mut self, count: usize) {
        self.traffic.parser.unauthenticated = !self.session.authenticated;
        while self.traffic.requests.len() < count
            && !matches!(self.traffic.requests.back(), Some(Request::Malformed(_)))
        {
            let Some(request) = self.traffic.parser.next(&mut self.traffic.input) else { return };
            self.traffic.requests.push_back(request);
        }
    }

    /// Parses some of a pipeline, and has the store load what their keys will need.
    fn look_ahead(&mut self) {
        self.parse(if self.session.authenticated { WINDOW } else { 1 });
        if self.traffic.requests.len() < 2 {
            return;
        }
        let mut keys = self.traffic.requests.iter().filter_map(|request| match request {
            Request::Command(args) => args.get(1).map(|key| &key[..]),
            _ => None,
        });
        if self.starts_with_gets() || self.starts_with_sets() {
            // Each partition does that for its batch.
        } else if self.session.plain_get(&self.traffic.requests[0]).is_some() {
            self.shared.store.warm_values(&mut keys);
        } else {
            self.shared.store.warm(&mut keys);
        }
    }

    /// Moves the client's messages to the output.
    fn take_mail(&mut self) {
        let mut mailbox = self.session.client.mailbox.borrow_mut();
        self.traffic.output.append(&mut mailbox);
        mailbox.shrink_to(MODEST_BYTES);
    }

    /// Runs a turn's worth of commands, and says whether there may be more.
    pub(super) async fn execute(&mut self) -> io::Result<bool> {
        let mut clock = self.shared.store.handle().now();
        for _ in 0..TURN {
            if self.unsent() >= UNSENT_BYTES || self.session.closing || self.session.client.evicted.get() {
                break;
            }
            if let Some(answer) = self.session.take_awaited_answer() {
                self.push_any(answer).await?;
                continue;
            }
            if self.session.client.has_news.replace(false) {
                self.take_mail();
            }
            if self.session.blocked.is_some() {
                return Ok(false);
            }
            if self.traffic.requests.is_empty() {
                self.look_ahead();
            }
            if !self.admit_next() {
                return Ok(false);
            }
            let Some(next) = self.traffic.requests.front() else { return Ok(false) };
            let is_paused = self.session.is_paused(next);
            self.session.client.is_blocked.set(is_paused);
            if is_paused {
                return Ok(false);
            }
            if self.starts_with_sets() && self.execute_sets().await {
                clock = self.shared.store.handle().now();
                continue;
            }
            let Some(next) = self.traffic.requests.front() else { return Ok(false) };
            if !self.starts_with_gets()
                && let Some(answer) = self.session.execute_now(next, &mut clock)
            {
                self.traffic.requests.pop_front();
                self.push(&answer);
                continue;
            }
            if self.session.plain_get(next).is_some() {
                self.execute_gets().await;
            } else if self.shared.store.partitions().is_some() && self.execute_sets().await {
                // It was a SET for another thread.
            } else if self.starts_with_scripts() {
                Box::pin(self.execute_scripts()).await;
                // The client can work on these replies while the next batch runs.
                break;
            } else if !self.execute_on_one_collection().await?
                && let Some(request) = self.traffic.requests.pop_front()
                && let Some(answer) = self.session.execute(request).await
            {
                self.push_any(answer).await?;
            }
            clock = self.shared.store.handle().now();
        }
        Ok(true)
    }

    /// Runs consecutive writes to one collection as one transaction, and says whether the next requests were such.
    async fn execute_on_one_collection(&mut self) -> io::Result<bool> {
        let key_at = |index| match self.traffic.requests.get(index) {
            Some(Request::Command(args)) => args.get(1),
            _ => None,
        };
        let Some(key) = key_at(1).filter(|&key| key_at(0) == Some(key)) else { return Ok(false) };
        let handle = self.shared.store.handle().clone();
        let mut clock = handle.now();
        let queued: Vec<_> =
            self.traffic.requests.iter().map_while(|request| self.session.enqueue(request, key)).collect();
        let has_any = !queued.is_empty();
        for (command, answer) in queued {
            let answer = answer.await;
            if let Some(Request::Command(args)) = self.traffic.requests.pop_front() {
                let started = std::mem::replace(&mut clock, handle.now());
                self.session.count(command.name, &args, clock - started, &answer.reply);
                self.session.show_monitors(&args);
            }
            self.push_any(answer).await?;
        }
        Ok(has_any)
    }

    /// Whether several GETs come next, which cost several threads less together than one by one.
    fn starts_with_gets(&self) -> bool {
        let requests = &self.traffic.requests;
        let has_threads =
            || self.shared.store.partitions().is_some_and(|partitions| partitions.threads() > 1);
        let is_get = |request| self.session.plain_get(request).is_some();
        requests.len() >= 2 && has_threads() && requests.iter().take(2).all(is_get)
    }

    /// Whether several SETs come next, which a store with partitions takes together.
    fn starts_with_sets(&self) -> bool {
        let requests = &self.traffic.requests;
        let is_set = |request| self.session.plain_set(request).is_some();
        requests.len() >= 2 && self.shared.store.partitions().is_some() && requests.iter().take(2).all(is_set)
    }

    /// Runs consecutive SETs with one message to each partition, and says whether it did.
    async fn execute_sets(&mut self) -> bool {
        let store = self.shared.store.clone();
        let started = store.handle().now();
        let sets = self.traffic.requests.iter().map_while(|request| self.session.plain_set(request));
        let Some((count, outcomes)) = self.session.start_sets(&*store, sets) else { return false };
        let share = (store.handle().now() - started) / count as u32;
        self.streak = self.streak.saturating_add(count as u32 - 1);
        // With nothing to run after them, one wake-up does for both waits. A failure shows again with the replies.
        if count == self.traffic.requests.len() && self.traffic.input.is_empty() {
            store.durable(store.ticket()).await.ok();
        }
        for outcome in outcomes.await {
            let answer =
                outcome.map_or_else(Answer::at_once, |receipt| Answer::new(Reply::OK, receipt.ticket));
            if let Some(Request::Command(args)) = self.traffic.requests.pop_front() {
                self.session.count("set", &args, share, &answer.reply);
                self.session.show_monitors(&args);
            }
            self.push(&answer);
        }
        true
    }

    fn starts_with_scripts(&self) -> bool {
        let is_script = |request| self.session.script_for_batch(request).is_some();
        self.traffic.requests.len() >= 2 && self.traffic.requests.iter().take(2).all(is_script)
    }

    /// Runs consecutive scripts as one transaction.
    async fn execute_scripts(&mut self) {
        self.parse(BATCH_SCRIPTS);
        let scripts: Vec<_> = self
            .traffic
            .requests
            .iter()
            .map_while(|request| self.session.script_for_batch(request))
            .collect();
        for answer in self.session.run_scripts(&scripts).await {
            self.traffic.requests.pop_front();
            self.push(&answer);
        }
    }

    /// Runs consecutive GETs side by side, so that a pipeline of them keeps the device busy.
    async fn execute_gets(&mut self) {
        // Where only single keys are ordered, reads side by side could take effect in any order.
        let is_serial = self.large_values || self.shared.store.orders_single_keys();
        let window = if is_serial { 1 } else { WINDOW };
        self.parse(window);
        let started = self.shared.store.handle().now();
        let keys =
            self.traffic.requests.iter().take(window).map_while(|request| self.session.plain_get(request));
        let answers = self.session.get_all(keys).await;
        let share = (self.shared.store.handle().now() - started) / answers.len().max(1) as u32;
        let before = self.traffic.output.len();
        for answer in &answers {
            if let Some(Request::Command(args)) = self.traffic.requests.pop_front() {
                self.session.count_get(&args, share, &answer.reply);
            }
            self.push(answer);
        }
        self.large_values = self.traffic.output.len() - before > answers.len() * (64 << 10);
    }
}
