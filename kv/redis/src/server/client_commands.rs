//! CLIENT.

use std::rc::Rc;

use semel_store::{Error, Result, limits};

use super::answer::Answer;
use super::client::Client;
use super::handshake::label;
use super::pause;
use super::session::{Replies, Session};
use crate::commands::{Args, integer, is, misused, quote, syntax_error};
use crate::resp::{Reply, parse_integer};

/// Says whether a client is of some type.
type Filter = fn(&Client) -> bool;

fn of_type(name: &[u8]) -> Result<Filter> {
    match &name.to_ascii_lowercase()[..] {
        b"normal" => Ok(|client| !client.is_subscriber()),
        b"pubsub" => Ok(Client::is_subscriber),
        b"master" | b"replica" | b"slave" => Ok(|_| false),
        _ => Err(Error::invalid(format!("Unknown client type '{}'", quote(name)))),
    }
}

impl Session {
    fn show_clients<'a>(&self, clients: impl IntoIterator<Item = &'a Rc<Client>>) -> Reply {
        let now = self.shared.store.handle().now();
        let staying = clients.into_iter().filter(|client| !client.evicted.get());
        Reply::Text(staying.map(|client| client.line(self.shared.address, now)).collect())
    }

    fn list_clients(&self, options: Args<'_>) -> Result<Reply> {
        let clients = self.shared.state.clients.borrow();
        match options {
            [] => Ok(self.show_clients(clients.values())),
            [word, name] if is(word, "type") => {
                let is_wanted = of_type(name)?;
                Ok(self.show_clients(clients.values().filter(|client| is_wanted(client))))
            }
            [word, ids @ ..] if is(word, "id") && !ids.is_empty() => {
                limits::check_request(0, ids.len())?;
                let mut chosen = Vec::new();
                for id in ids {
                    let id = parse_integer(id).ok_or_else(|| Error::invalid("Invalid client ID"))?;
                    chosen.extend(clients.get(&(id as u64)));
                }
                Ok(self.show_clients(chosen))
            }
            _ => Err(syntax_error()),
        }
    }

    /// The clients that pass all the filters of a `CLIENT KILL`.
    fn choose_victims(&self, filters: Args<'_>) -> Result<Vec<Rc<Client>>> {
        let mut victims: Vec<_> = self.shared.state.clients.borrow().values().cloned().collect();
        let mut spares_itself = true;
        for filter in filters.chunks(2) {
            let [name, value] = filter else { return Err(syntax_error()) };
            match &name.to_ascii_lowercase()[..] {
                b"id" => {
                    let id = parse_integer(value).filter(|&id| id > 0);
                    let id = id.ok_or_else(|| Error::invalid("client-id should be greater than 0"))?;
                    victims.retain(|client| client.id == id as u64);
                }
                b"type" => {
                    let is_wanted = of_type(value)?;
                    victims.retain(|client| is_wanted(client));
                }
                b"addr" => victims.retain(|client| client.peer.to_string() == *value),
                b"laddr" => victims.retain(|_| self.shared.address.to_string() == *value),
                b"user" if value == "default" => {}
                b"user" => return Err(Error::invalid(format!("No such user '{}'", quote(value)))),
                b"skipme" if is(value, "yes") || is(value, "no") => spares_itself = is(value, "yes"),
                _ => return Err(syntax_error()),
            }
        }
        let is_spared = |id: u64| spares_itself && id == self.client.id;
        victims.retain(|client| !client.evicted.get() && !is_spared(client.id));
        Ok(victims)
    }

    fn kill(&mut self, options: Args<'_>) -> Result<Reply> {
        let victims = match options {
            [address] => {
                self.choose_victims(&["addr".into(), address.clone(), "skipme".into(), "no".into()])?
            }
            filters => self.choose_victims(filters)?,
        };
        for victim in &victims {
            if victim.id == self.client.id {
                self.closing = true;
            } else {
                victim.evict();
                self.shared.crew.evict(victim.id);
            }
        }
        match options {
            [_] if victims.is_empty() => Err(Error::invalid("No such client")),
            [_] => Ok(Reply::OK),
            _ => Ok(victims.len().into()),
        }
    }

    async fn unblock(&self, args: Args<'_>) -> Result<Reply> {
        let options = &args[2..];
        let reply = match &options[1..] {
            [] => Reply::NilArray,
            [reason] if is(reason, "timeout") => Reply::NilArray,
            [reason] if is(reason, "error") => {
                Reply::Error("UNBLOCKED client unblocked via CLIENT UNBLOCK".into())
            }
            [_] => return Err(Error::invalid("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
            _ => return Err(misused(args)),
        };
        let waiters = &self.shared.waiters;
        let Some(waiter) = waiters.of_client(integer(&options[0])? as u64) else { return Ok(false.into()) };
        Ok(waiters.give_up(&waiter, Answer::at_once(reply)).await.into())
    }

    pub(super) async fn client_command(&mut self, args: Args<'_>) -> Result<Reply> {
        let subcommand = quote(&args[1]).to_lowercase();
        let labels = &self.client.labels;
        match (subcommand.as_str(), &args[2..]) {
            ("id", []) => return Ok(Reply::Integer(self.client.id as i64)),
            ("getname", []) => {
                let name = &labels.borrow().name;
                return Ok(if name.is_empty() { Reply::Nil } else { Reply::bulk(name) });
            }
            ("info", []) => return Ok(self.show_clients([&self.client])),
            ("list", options) => return self.list_clients(options),
            ("kill", options) => return self.kill(options),
            ("unblock", _) => return self.unblock(args).await,
            ("pause", options) => pause::begin(&self.shared, &self.client, options).await?,
            ("tracking", options) => self.set_tracking(options)?,
            ("caching", [choice]) => self.choose_caching(choice)?,
            ("getredir", []) => return Ok(self.client.redirect().into()),
            ("trackinginfo", []) => return Ok(self.tracking_info()),
            ("unpause", []) => pause::end(&self.shared),
            ("reply", [mode]) if is(mode, "on") => self.replies = Replies::On,
            ("reply", [mode]) if is(mode, "off") => self.replies = Replies::Off,
            ("reply", [mode]) if is(mode, "skip") => {
                if self.replies != Replies::Off {
                    self.replies = Replies::SkipTwo;
                }
            }
            ("no-evict", [mode]) if is(mode, "on") || is(mode, "off") => {
                self.client.no_evict.set(is(mode, "on"))
            }
            ("setname", [name]) => labels.borrow_mut().name = label(name, "Client names")?,
            ("setinfo", [field, name]) if is(field, "lib-name") => {
                labels.borrow_mut().library = label(name, "lib-name")?
            }
            ("setinfo", [field, version]) if is(field, "lib-ver") => {
                labels.borrow_mut().version = label(version, "lib-ver")?
            }
            ("setinfo", [field, _]) => {
                return Err(Error::invalid(format!("Unrecognized option '{}'", quote(field))));
            }
            _ => return Err(syntax_error()),
        }
        Ok(Reply::OK)
    }
}
