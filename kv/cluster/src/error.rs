//! What can go wrong with a request to the cluster, and which of the store's errors each becomes.

use semel_replication::ShardId;
use semel_store::Error;

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(crate) enum ClusterError {
    #[error("shard {} takes no more writes until another shard helps it decide a transaction", shard.0)]
    Backlog { shard: ShardId },
    #[error("the keys are too contended")]
    Contended,
    #[error("the commit kept being put off")]
    PutOff,
    #[error("its timestamp is too old for the shard to remember; check this machine's clock")]
    Forgotten,
    #[error("the transaction does not belong to this shard")]
    WrongShard,
    #[error("the node's map is not one that this build reads")]
    UnreadableMap,
    #[error("a node gave an answer that does not fit the question")]
    UnexpectedAnswer,
    #[error("it stopped taking the copy")]
    CopyAbandoned,
    #[error("it has a write that the shard never took, and will be wiped")]
    Diverged,
    #[error("the history that it needs has gone")]
    HistoryGone,
    #[error(
        "collections and databases other than 0 are off until every node of the cluster has been upgraded"
    )]
    NotUpgraded,
    #[error("the move was given up")]
    MoveAbandoned,
    #[error("{option} does not work in a cluster that was made with {made_with}")]
    DoesNotCombine { option: &'static str, made_with: &'static str },
    #[error("the key kept moving between shards")]
    KeptMoving,
    #[error("this node's record of a key that has moved is damaged; give the node a new image")]
    DamagedTitle,
}

impl From<ClusterError> for Error {
    fn from(error: ClusterError) -> Self {
        let message = error.to_string();
        match error {
            ClusterError::Backlog { .. }
            | ClusterError::Contended
            | ClusterError::PutOff
            | ClusterError::NotUpgraded
            | ClusterError::KeptMoving
            | ClusterError::MoveAbandoned => Self::Unavailable(message),
            ClusterError::Forgotten => Self::InDoubt(message),
            ClusterError::WrongShard | ClusterError::UnreadableMap | ClusterError::DoesNotCombine { .. } => {
                Self::Invalid(message)
            }
            ClusterError::UnexpectedAnswer
            | ClusterError::DamagedTitle
            | ClusterError::CopyAbandoned
            | ClusterError::Diverged
            | ClusterError::HistoryGone => Self::Io(message),
        }
    }
}
