//! The commands that read and write no keys.

use bytes::Bytes;
use semel_store::{Error, Result};

use super::answer::Answer;
use super::context::message_of;
use super::multi::{Multi, Watch};
use super::outbox::publish;
use super::session::{Replies, Session};
use super::{backing, config, maintenance, queries, scripts};
use crate::commands::{self, Args, Command, Control, integer, is, syntax_error, timeout_in_millis};
use crate::resp::{Protocol, Reply};

/// Every write is durable already, so the options of SHUTDOWN are only checked.
fn check_shutdown(words: Args<'_>) -> Result<()> {
    let is_known =
        |word: &Bytes| ["nosave", "save", "now", "force", "abort"].iter().any(|known| is(word, known));
    let has = |option: &str| words.iter().any(|word| is(word, option));
    if !words.iter().all(is_known) || (has("save") && has("nosave")) {
        return Err(syntax_error());
    }
    if !has("abort") {
        return Ok(());
    }
    if words.iter().all(|word| is(word, "abort")) {
        return Err(Error::invalid("No shutdown in progress."));
    }
    Err(syntax_error())
}

/// Whether a command looks at other connections, or changes what their commands must do.
fn concerns_all_clients(command: &Command, args: Args<'_>) -> bool {
    let names = ["monitor", "config|set", "client|list", "client|kill", "client|pause", "client|tracking"];
    names.contains(&command.full_name(args))
}

impl Session {
    /// Whether it is subscribed in a protocol that cannot tell messages from replies.
    pub(super) fn only_listens(&self) -> bool {
        self.subscribed_bytes > 0 && self.client.protocol.get() == Protocol::Resp2
    }

    pub(super) async fn run_keyless(
        &mut self,
        command: &Command,
        control: Control,
        args: Args<'_>,
    ) -> Result<Reply> {
        if let Some(help) = args.get(1).filter(|word| is(word, "help")).and_then(|_| queries::help(args)) {
            return Ok(help);
        }
        let shared = self.shared.clone();
        let _recall =
            if concerns_all_clients(command, args) { Some(shared.crew.recall().await) } else { None };
        match (control, &args[1..]) {
            (Control::Ping, words @ ([] | [_])) if self.only_listens() => {
                Ok(Reply::Array(vec!["pong".into(), words.first().cloned().unwrap_or_default().into()]))
            }
            _ if queries::is_query(control) => queries::answer(&self.shared, control, args).await,
            (Control::Auth, _) => self.auth(args),
            (Control::Hello, _) => self.hello(args),
            (Control::Client, _) => self.client_command(args).await,
            (Control::Config, _) => config::config(&self.shared, args).await,
            (Control::Script, _) => scripts::manage(&self.shared, args),
            (Control::Map, _) => self.cluster_map(),
            (Control::Grow, [size]) => maintenance::grow(&self.shared, size).await,
            (Control::Scrub, _) => maintenance::scrub(&self.shared).await,
            (Control::Query, _) if self.interactive.is_some() => {
                Err(Error::invalid("SEMEL.QUERY inside SEMEL.BEGIN is not allowed"))
            }
            (Control::Query, _) => backing::query(&self.shared, args).await,
            (Control::Sync, _) => backing::sync(&self.shared).await,
            (Control::Backing, _) => backing::administer(&self.shared, args).await,
            (Control::Reset, _) => Ok(self.reset_connection()),
            (Control::Subscribe, _) => self.subscribe(command, args),
            (Control::Unsubscribe, _) => Ok(self.unsubscribe(command, args)),
            (Control::Monitor, _) => {
                self.shared.monitors.add(&self.client);
                Ok(Reply::OK)
            }
            (Control::Select, [number]) => {
                self.client.database.set(commands::database(number)?);
                Ok(Reply::OK)
            }
            (Control::Function, [_] | [_, _]) => Ok(Reply::OK),
            (Control::Save, words) => self.save(command, words).await,
            (Control::Wait, [replicas, timeout]) => {
                integer(replicas)?;
                timeout_in_millis(timeout)?;
                // No write is acknowledged before these have it, and waiting would not tell of any more.
                Ok(self.shared.store.sure_backups().into())
            }
            (Control::Quit, _) => {
                self.closing = true;
                Ok(Reply::OK)
            }
            (Control::Shutdown, words) => {
                check_shutdown(words)?;
                self.closing = true;
                self.shared.stop.trigger();
                Ok(Reply::OK)
            }
            (Control::Multi, _) => self.start_multi(),
            (Control::Discard, _) if self.multi.is_none() => Err(Error::invalid("DISCARD without MULTI")),
            (Control::Discard, _) => {
                self.discard();
                Ok(Reply::OK)
            }
            (Control::Unwatch, _) => {
                self.watch = Watch::default();
                Ok(Reply::OK)
            }
            (Control::Rollback, _) => match self.interactive.take() {
                Some(_) => Ok(Reply::OK),
                None => Err(Error::invalid("SEMEL.ROLLBACK without SEMEL.BEGIN")),
            },
            _ => Err(syntax_error()),
        }
    }

    fn cluster_map(&self) -> Result<Reply> {
        let map = self.shared.store.cluster_map();
        map.map(Reply::from).ok_or_else(|| Error::invalid("this server is not a node of a cluster"))
    }

    /// There is nothing to save but the writes that are on their way to the device.
    async fn save(&self, command: &Command, words: Args<'_>) -> Result<Reply> {
        let status = match (command.name, words) {
            ("save", []) => "OK",
            ("bgrewriteaof", []) => "Background append only file rewriting started",
            ("bgsave", []) => "Background saving started",
            ("bgsave", [word]) if is(word, "schedule") => "Background saving started",
            _ => return Err(syntax_error()),
        };
        let store = &self.shared.store;
        store.durable(store.ticket()).await?;
        Ok(Reply::Status(status))
    }

    pub(super) fn publish(&self, args: Args<'_>) -> Answer {
        let message = message_of(args);
        let audience = self.shared.channels.audience(&message);
        Answer::new(audience, publish(&self.shared, vec![message]))
    }

    fn reset_connection(&mut self) -> Reply {
        self.reset();
        self.authenticated = self.shared.settings.borrow().password.is_none();
        self.replies = Replies::On;
        self.client.database.take();
        self.client.no_evict.set(false);
        self.client.protocol.set(Protocol::Resp2);
        self.client.labels.borrow_mut().name.clear();
        Reply::Status("RESET")
    }

    fn start_multi(&mut self) -> Result<Reply> {
        if self.multi.is_some() {
            return Err(Error::invalid("MULTI calls can not be nested"));
        }
        if self.interactive.is_some() {
            return Err(Error::invalid("MULTI inside SEMEL.BEGIN is not allowed"));
        }
        self.multi = Some(Multi::default());
        Ok(Reply::OK)
    }
}
