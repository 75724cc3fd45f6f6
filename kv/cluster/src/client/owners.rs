//! Finding a key's owner. It is asked for where it was last found; a shard that does not own it sends the asker to its
//! home, and the home names the owner.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::Timestamp;
use semel_replication::ShardId;
use semel_store::{Error, Result};

use super::Client;
use crate::error::ClusterError;
use crate::protocol::{Response, ToPrimary};
use crate::router::unexpected;
use crate::timing::{DEADLINE, HEARTBEAT};

/// What is learnt of an older time than this is no hint for the present.
const RECENT: Duration = Duration::from_secs(1);
/// A stale hint takes two redirects. After more, the key is changing hands.
const FREE_REDIRECTS: u32 = 2;

impl Client {
    /// The same message as a use of its keys, if this process is a node and keys move to where they are used.
    pub(super) fn as_use(&self, message: ToPrimary) -> ToPrimary {
        let user = self
            .node
            .borrow()
            .as_ref()
            .filter(|_| self.router.protocols.ownership)
            .and_then(|node| node.shard());
        match user {
            Some(user) => ToPrimary::UsedBy(user, Box::new(message)),
            None => message,
        }
    }

    /// Pauses after a request's redirect with this number, for longer the more it has had. The pauses grow slowly, or a
    /// key that keeps following its users would always have moved on after one.
    pub(super) async fn pause_after_redirect(&self, number: u32) {
        if let Some(excess) = number.checked_sub(FREE_REDIRECTS + 1) {
            let pause = Duration::from_micros(250 << (excess / 4).min(8));
            self.router.handle.sleep(pause.min(HEARTBEAT / 4)).await;
        }
    }

    /// Has `ask` put a question to the shard that owned a key at `at`, and returns the answer of that.
    pub(super) async fn ask_owner(
        &self,
        key: &Bytes,
        at: Timestamp,
        mut ask: impl AsyncFnMut(ShardId) -> Result<Response>,
    ) -> Result<(ShardId, Response)> {
        let router = &self.router;
        let mut deadline = None;
        let mut owner = router.hinted_owner(key);
        let mut is_from_directory = false;
        for redirects in 1.. {
            let routes = router.routes();
            let shard = owner.unwrap_or_else(|| router.home_at(key, at));
            let is_guess = owner.is_some() && !is_from_directory;
            let named = match ask(shard).await {
                Ok(Response::Redirect(redirect)) => redirect.owners.first().and_then(|&(_, owner)| owner),
                Ok(Response::Moved(_)) => None,
                Ok(Response::Declined(Error::TooOld)) if is_guess => None,
                // The key may have left a shard that is down.
                Err(_) if is_guess => None,
                outcome => return Ok((shard, outcome?)),
            };
            // A shard that has nothing to add has been asked about a time before it last retired.
            let was_asked_as_home = owner.is_none();
            let is_gone = is_from_directory && router.map().is_gone(shard);
            if named.is_none() && (is_gone || (was_asked_as_home && Rc::ptr_eq(&routes, &router.routes()))) {
                return Err(Error::TooOld);
            }
            if at >= router.wall() - RECENT {
                router.learn_owner(key, named);
            }
            owner = named;
            is_from_directory = named.is_some();
            if router.handle.now() >= *deadline.get_or_insert_with(|| router.handle.now() + DEADLINE) {
                break;
            }
            self.pause_after_redirect(redirects).await;
        }
        Err(ClusterError::KeptMoving.into())
    }

    /// Moves the clock past the latest read or write of a shard. If it does not own all of `keys`, it returns them.
    async fn observe_time_of_owner(&self, shard: ShardId, keys: Vec<Bytes>) -> Result<Vec<Bytes>> {
        match self.router.ask(shard, &ToPrimary::NowOf(keys.clone())).await {
            Ok(Response::Time(time)) => {
                self.clock.observe(time);
                return Ok(Vec::new());
            }
            Ok(Response::Redirect(redirect)) => self.router.learn_owners(&redirect),
            Ok(Response::Moved(_)) => {}
            Ok(other) => return Err(unexpected(other)),
            Err(unanswered) => {
                self.forget_owners(&keys);
                return Err(unanswered.into());
            }
        }
        Ok(keys)
    }

    /// Has the next request for `keys` start at their homes, as they may have left a shard that is down.
    pub(super) fn forget_owners<'a>(&self, keys: impl IntoIterator<Item = &'a Bytes>) {
        for key in keys {
            self.router.learn_owner(key, None);
        }
    }

    /// Moves the clock past every acknowledged read and write of `keys`, wherever they are.
    pub(super) async fn observe_times_of_owners(&self, keys: &[Bytes]) -> Result<()> {
        let deadline = self.router.handle.now() + DEADLINE;
        let mut unseen = keys.to_vec();
        let mut redirects = 0;
        while !unseen.is_empty() {
            if self.router.handle.now() >= deadline {
                return Err(ClusterError::KeptMoving.into());
            }
            self.pause_after_redirect(redirects).await;
            let mut by_owner = BTreeMap::<_, Vec<_>>::new();
            for key in unseen {
                by_owner.entry(self.router.owner_of(&key)).or_default().push(key);
            }
            let asks = by_owner.into_iter().map(|(shard, keys)| self.observe_time_of_owner(shard, keys));
            unseen = try_join_all(asks).await?.concat();
            redirects += 1;
        }
        Ok(())
    }
}
