//! What a request means in a session's state: refused, queued, run in the open transaction, or run in one of its own.

use bytes::Bytes;
use semel_store::{Error, Result, limits};

use super::answer::Answer;
use super::batches;
use super::multi::Multi;
use super::script_batches::ScriptCall;
use super::session::Session;
use super::statistics::Calls;
use crate::commands::{self, Action, Args, Command, Control, Keys, is};
use crate::resp::{Reply, Request};

/// Whether a command runs at once inside MULTI, where others are queued.
fn is_never_queued(command: &Command) -> bool {
    use Control::{Discard, Exec, Multi, Quit, Reset, Watch};
    matches!(command.action, Action::Control(Multi | Exec | Discard | Watch | Quit | Reset))
}

fn needs_no_password(command: &Command) -> bool {
    use Control::{Auth, Hello, Quit, Reset};
    matches!(command.action, Action::Control(Auth | Hello | Quit | Reset))
}

fn is_for_subscribers(command: &Command) -> bool {
    use Control::{Ping, Quit, Reset, Subscribe, Unsubscribe};
    matches!(command.action, Action::Control(Subscribe | Unsubscribe | Ping | Quit | Reset))
}

/// Refuses what a store that orders single keys cannot do. The transaction refuses whatever only shows as it runs.
fn check_single_key(command: &Command, keys: &[&Bytes]) -> Result<()> {
    let what = match command.action {
        Action::Control(Control::Begin | Control::Watch) => "transactions",
        Action::Control(Control::Now | Control::GetAt | Control::History) => "time travel",
        _ if command.keys == Keys::Whole && !matches!(command.name, "scan" | "randomkey") => {
            "all keys at once"
        }
        _ if keys.iter().any(|key| *key != keys[0]) => "several keys at once",
        _ => return Ok(()),
    };
    Err(limits::needs_transactions(what))
}

impl Session {
    /// Runs one request. `None` closes the connection without a word. A command that blocks answers with no bytes, and
    /// leaves the session blocked.
    pub(super) async fn execute(&mut self, request: Request) -> Option<Answer> {
        let mut answer = match request {
            // A web page can make a browser send HTTP here, with commands in its body.
            Request::Command(args) if is(&args[0], "post") || is(&args[0], "host:") => {
                self.closing = true;
                None
            }
            Request::Command(args) => self.execute_command(&args).await,
            Request::Refused(error) => Some(self.refuse(error.into())),
            Request::Malformed(error) => {
                self.closing = true;
                Some(self.refuse(Error::invalid(format!("Protocol error: {error}")).into()))
            }
        };
        self.client.queued.set(self.multi.as_ref().map(Multi::queued));
        if let Some(answer) = answer.as_mut().filter(|_| self.blocked.is_none()) {
            self.mute(answer);
        }
        answer
    }

    async fn execute_command(&mut self, args: Args<'_>) -> Option<Answer> {
        let command = match self.admit(args) {
            Ok(command) => command,
            Err(refusal) => return Some(self.reject(args, refusal)),
        };
        let full_name = command.full_name(args);
        self.client.last_command.set(full_name);
        if let Some(multi) = &mut self.multi
            && !is_never_queued(command)
        {
            return Some(match multi.queue(command, args) {
                Ok(()) => Answer::at_once(Reply::Status("QUEUED")),
                Err(error) => self.reject(args, error.into()),
            });
        }

        // Monitors see a script before its commands, and EXEC after.
        let is_shown = !self.shared.monitors.is_empty() && !command.has_flag(args, "admin");
        let is_script = matches!(command.action, Action::Script { .. });
        if is_shown && is_script {
            self.show_monitors(args);
        }
        let started = self.shared.store.handle().now();
        let answer = self.run(command, args).await;
        self.count(full_name, args, self.shared.store.handle().now() - started, &answer.reply);
        if is_shown && !is_script {
            self.show_monitors(args);
        }
        if command.name != "client" && self.multi.is_none() {
            self.forget_caching_choice();
        }
        let has_shut_down = self.closing && command.name == "shutdown" && answer.reply == Reply::OK;
        (!has_shut_down).then_some(answer)
    }

    async fn run(&mut self, command: &'static Command, args: Args<'_>) -> Answer {
        match command.action {
            Action::Control(Control::Publish) if self.interactive.is_some() => {
                Box::pin(self.run_within(command, args)).await
            }
            Action::Control(control) => {
                Box::pin(self.run_control(command, control, args)).await.unwrap_or_else(Answer::at_once)
            }
            _ if self.interactive.is_some() => Box::pin(self.run_within(command, args)).await,
            Action::Script { .. } => {
                let _turn = Box::pin(self.shared.scripts.take_turn(&[(command, args)])).await;
                Box::pin(self.run_alone(command, args)).await
            }
            _ if command.name.starts_with("flush") => {
                let outcome = Box::pin(self.flush(args)).await;
                Answer::new(outcome, self.shared.store.ticket())
            }
            _ if command.may_block() => Box::pin(self.run_or_block(command, args)).await,
            _ if self.may_share_transaction(command, args) => self.change_collection(command, args).await,
            _ => self.run_alone(command, args).await,
        }
    }

    /// Writes of a row never do, since a backing database would reject them all for the fault of one.
    fn may_share_transaction(&self, command: &Command, args: Args<'_>) -> bool {
        command.changes_one_collection() && !self.shared.is_row(self.client.database.get(), &args[1])
    }

    fn admit(&self, args: Args<'_>) -> Result<&'static Command, Reply> {
        let command = commands::find(args)?;
        if !self.authenticated && !needs_no_password(command) {
            return Err(Reply::Error("NOAUTH Authentication required.".into()));
        }
        if self.only_listens() && !is_for_subscribers(command) {
            return Err(Reply::Error(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
                command.full_name(args)
            )));
        }
        if self.shared.scripts.is_busy() && !command.has_flag(args, "allow_busy") {
            let busy =
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";
            return Err(Reply::Error(busy.into()));
        }
        let keys = command.keys_in(args);
        limits::check_request(0, keys.len())?;
        if self.shared.store.orders_single_keys() {
            check_single_key(command, &keys)?;
        }
        for key in keys {
            limits::check_key(key.len())?;
        }
        Ok(command)
    }

    /// Turns a command away before it runs.
    fn reject(&mut self, args: Args<'_>, refusal: Reply) -> Answer {
        if let Some(command) = Command::named(&args[0]) {
            self.shared
                .statistics
                .note_calls(command.full_name(args), Calls { rejected: 1, ..Calls::default() });
        }
        match refusal {
            Reply::Error(why) if is(&args[0], "exec") && self.authenticated => {
                self.discard();
                let why = why.trim_start_matches("ERR ");
                self.refuse(Reply::Error(format!("EXECABORT Transaction discarded because of: {why}")))
            }
            refusal => self.refuse(refusal),
        }
    }

    /// A command that is turned away spoils the MULTI that it was meant for.
    fn refuse(&mut self, reply: Reply) -> Answer {
        match &mut self.multi {
            Some(multi) => multi.spoil(),
            None => self.forget_caching_choice(),
        }
        self.shared.statistics.note_reply(&reply);
        Answer::at_once(reply)
    }

    /// Queues a request without waiting for its answer, if it stands alone and changes only the collection under `key`.
    pub(super) fn enqueue(
        &self,
        request: &Request,
        key: &Bytes,
    ) -> Option<(&'static Command, impl Future<Output = Answer> + use<>)> {
        let args = self.alone(request).filter(|args| args.get(1) == Some(key))?;
        let command = self.admit(args).ok().filter(|command| self.may_share_transaction(command, args))?;
        Some((command, batches::enqueue(&self.shared, &self.client, command, args.to_vec())))
    }

    /// The script that a request runs, if it may share a transaction with those beside it.
    pub(super) fn script_for_batch<'a>(&self, request: &'a Request) -> Option<ScriptCall<'a>> {
        let args = self.alone(request)?;
        let looks_like_script = args[0].get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"eval"));
        let is_plain_store = self.shared.store.is_sole_writer() && self.shared.backing.is_none();
        if !looks_like_script || !is_plain_store || !self.shared.monitors.is_empty() {
            return None;
        }
        let command = self.admit(args).ok()?;
        matches!(command.action, Action::Script { .. }).then_some((command, args))
    }

    async fn run_control(&mut self, command: &Command, control: Control, args: Args<'_>) -> Result<Answer> {
        match control {
            Control::Exec => self.exec().await,
            Control::Watch => self.add_watch(args).await,
            Control::Begin => self.begin(args).await,
            Control::Commit => self.commit().await,
            Control::Now => self.now().await,
            Control::GetAt => self.get_at(args).await,
            Control::History => self.history(args).await,
            Control::Publish => Ok(self.publish(args)),
            _ => self.run_keyless(command, control, args).await.map(Answer::at_once),
        }
    }
}
