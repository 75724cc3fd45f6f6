//! `CLIENT TRACKING`, `CLIENT CACHING` and `CLIENT TRACKINGINFO`.

use bytes::Bytes;
use semel_store::{Error, Result, limits};

use super::tracker::{Mode, Tracker};
use crate::commands::{Args, integer, is, quote, syntax_error};
use crate::resp::Reply;
use crate::server::session::Session;

/// Of one client. Each is compared with every other, and with every key that is written.
const MAX_PREFIXES: usize = 1024;

#[derive(Default)]
struct Options {
    redirect: Option<u64>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<Bytes>,
}

impl Options {
    fn parse(mut words: Args<'_>, client_exists: impl Fn(u64) -> bool) -> Result<Self> {
        let mut options = Self::default();
        while let Some((word, rest)) = words.split_first() {
            words = rest;
            match (&word.to_ascii_lowercase()[..], rest) {
                (b"redirect", [_, ..]) if options.redirect.is_some() => {
                    return Err(Error::invalid("A client can only redirect to a single other client"));
                }
                (b"redirect", [id, rest @ ..]) => {
                    let id = integer(id)? as u64;
                    if !client_exists(id) {
                        return Err(Error::invalid("The client ID you want redirect to does not exist"));
                    }
                    options.redirect = Some(id);
                    words = rest;
                }
                (b"prefix", [prefix, rest @ ..]) => {
                    limits::check_key(prefix.len())?;
                    options.prefixes.push(Bytes::copy_from_slice(prefix));
                    words = rest;
                }
                (b"bcast", _) => options.broadcast = true,
                (b"optin", _) => options.opt_in = true,
                (b"optout", _) => options.opt_out = true,
                (b"noloop", _) => options.no_loop = true,
                _ => return Err(syntax_error()),
            }
        }
        Ok(options)
    }

    /// The mode that they ask for, if a client whose mode is `present` may have it.
    fn mode(&self, present: Option<Mode>) -> Result<Mode> {
        let cannot_switch = |what: &str| {
            Error::invalid(format!(
                "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a \
                 different mode."
            ))
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Error::invalid("PREFIX option requires BCAST mode to be enabled"));
        }
        if present.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return Err(cannot_switch("BCAST mode on/off"));
        }
        match (self.broadcast, self.opt_in, self.opt_out) {
            (true, false, false) => Ok(Mode::Broadcast),
            (true, ..) => Err(Error::invalid("OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true) => Err(Error::invalid("You can't specify both OPTIN mode and OPTOUT mode")),
            (_, true, _) if present != Some(Mode::OptOut) => Ok(Mode::OptIn),
            (_, _, true) if present != Some(Mode::OptIn) => Ok(Mode::OptOut),
            (_, false, false) => Ok(Mode::Reads),
            _ => Err(cannot_switch("OPTIN/OPTOUT mode")),
        }
    }
}

fn check_prefixes(new: &[Bytes], existing: &[Bytes]) -> Result<()> {
    if new.len() + existing.len() > MAX_PREFIXES {
        return Err(Error::invalid(format!("a client can track at most {MAX_PREFIXES} prefixes")));
    }
    for (index, prefix) in new.iter().enumerate() {
        for (others, which) in [(existing, "an existing"), (&new[index + 1..], "another provided")] {
            if let Some(other) =
                others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other))
            {
                return Err(Error::invalid(format!(
                    "Prefix '{}' overlaps with {which} prefix '{}'. Prefixes for a single client must not overlap.",
                    quote(prefix),
                    quote(other)
                )));
            }
        }
    }
    Ok(())
}

impl Session {
    /// `words` start with ON or OFF.
    pub(in crate::server) fn set_tracking(&self, words: Args<'_>) -> Result<()> {
        let shared = &self.shared;
        let options = Options::parse(&words[1..], |id| shared.state.clients.borrow().contains_key(&id))?;
        if is(&words[0], "off") {
            shared.stop_tracking(&self.client);
            return Ok(());
        }
        if !is(&words[0], "on") {
            return Err(syntax_error());
        }
        if !shared.store.is_sole_writer() {
            return Err(Error::invalid("a cluster has no tracking, since a node does not see every write"));
        }
        let present = self.client.tracker.borrow();
        let mode = options.mode(present.as_ref().map(|tracker| tracker.mode))?;
        let mut prefixes = present.as_ref().map(|tracker| tracker.prefixes.clone()).unwrap_or_default();
        let has_exception = present.as_ref().is_some_and(|tracker| tracker.has_exception);
        drop(present);
        check_prefixes(&options.prefixes, &prefixes)?;
        if mode == Mode::Broadcast && options.prefixes.is_empty() && !prefixes.contains(&Bytes::new()) {
            prefixes.push(Bytes::new());
        }
        prefixes.extend(options.prefixes);
        let Options { redirect, no_loop, .. } = options;
        let tracker = Tracker { mode, redirect, no_loop, has_exception, prefixes, is_redirect_broken: false };
        shared.tracking.start(&self.client, tracker);
        shared.watch_expiries_if_wanted();
        Ok(())
    }

    pub(in crate::server) fn choose_caching(&self, choice: &[u8]) -> Result<()> {
        let Some(tracker) = &mut *self.client.tracker.borrow_mut() else {
            return Err(Error::invalid(
                "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
            ));
        };
        let (word, mode, mode_name) = match &choice.to_ascii_lowercase()[..] {
            b"yes" => ("YES", Mode::OptIn, "OPTIN"),
            b"no" => ("NO", Mode::OptOut, "OPTOUT"),
            _ => return Err(syntax_error()),
        };
        if tracker.mode != mode {
            return Err(Error::invalid(format!(
                "CLIENT CACHING {word} is only valid when tracking is enabled in {mode_name} mode."
            )));
        }
        tracker.has_exception = true;
        Ok(())
    }

    /// `CLIENT CACHING` lasts for one command or one MULTI.
    pub(in crate::server) fn forget_caching_choice(&self) {
        if let Some(tracker) = &mut *self.client.tracker.borrow_mut() {
            tracker.has_exception = false;
        }
    }

    pub(in crate::server) fn tracking_info(&self) -> Reply {
        let mut flags = vec!["off"];
        let mut prefixes = Vec::new();
        if let Some(tracker) = &*self.client.tracker.borrow() {
            let Tracker { mode, has_exception, .. } = *tracker;
            let all = [
                ("on", true),
                ("bcast", mode == Mode::Broadcast),
                ("optin", mode == Mode::OptIn),
                ("caching-yes", mode == Mode::OptIn && has_exception),
                ("optout", mode == Mode::OptOut),
                ("caching-no", mode == Mode::OptOut && has_exception),
                ("noloop", tracker.no_loop),
                ("broken_redirect", tracker.is_redirect_broken),
            ];
            flags = all.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect();
            prefixes = tracker.prefixes.clone();
            prefixes.sort();
        }
        Reply::map([
            ("flags", Reply::Set(flags.into_iter().map(Reply::from).collect())),
            ("redirect", self.client.redirect().into()),
            ("prefixes", Reply::array(prefixes)),
        ])
    }
}
