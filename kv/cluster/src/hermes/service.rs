//! A Hermes replica's answers to other replicas, and to processes that have no replica of its shard.

use semel_replication::ShardId;
use semel_store::Result;
use semel_store::keys::KeyClass;

use super::Hermes;
use super::messages::{FromHermes, ToHermes};
use crate::error::ClusterError;
use crate::protocol::Response;
use crate::timing::{DEADLINE, SERVER_WAIT};

impl Hermes {
    fn check_key(&self, shard: ShardId, key: &[u8]) -> Result<()> {
        let belongs_here = KeyClass::of(key) == KeyClass::User && self.router.shard_of(key) == shard;
        if belongs_here { Ok(()) } else { Err(ClusterError::WrongShard.into()) }
    }

    pub(crate) async fn serve(&self, shard: ShardId, message: ToHermes) -> Result<Response> {
        let now = self.router.handle.now();
        let is_own = self.shard() == Some(shard);
        let answer = match message {
            // Whatever is said of a write must be what a repeat of it is told.
            ToHermes::Write(pass, name, change) => {
                self.check_key(shard, &change.key)?;
                let write = async {
                    if is_own { self.write(&change, now + DEADLINE).await } else { Err(super::unavailable()) }
                };
                let outcome = self.outcomes.once(pass, name, now, write).await;
                FromHermes::Written(outcome, self.outcomes.pass(self.router.handle.now()))
            }
            _ if !is_own => return Ok(Response::Elsewhere),
            ToHermes::Batch(batch) if batch.to == self.replica.identity().node => {
                match self.take_batch(batch).await? {
                    Some(answers) => FromHermes::Answers(answers),
                    None => return Ok(Response::Busy),
                }
            }
            ToHermes::Batch(_) => return Ok(Response::Elsewhere),
            _ if !self.may_read() => return Ok(Response::Busy),
            ToHermes::Pass => FromHermes::Pass(self.outcomes.pass(now)),
            ToHermes::Read(key) => {
                self.check_key(shard, &key)?;
                FromHermes::Value(self.read(&key, now + SERVER_WAIT).await?)
            }
            ToHermes::Scan { cursor, effort } => {
                FromHermes::Keys(self.scan(cursor, effort, now + SERVER_WAIT).await?)
            }
        };
        Ok(Response::Hermes(answer))
    }
}
