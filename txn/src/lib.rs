//! Milana and Kairos as logic. Time and messages go in and decisions come out; nothing here waits.
//!
//! | Item | Job |
//! |---|---|
//! | [`Validator`] | Optimistic validation, the thesis's algorithm 1 |
//! | [`Clock`] | Timestamps that never step back |
//! | [`Watermark`] | How far GC may go, from the retention time and the live snapshots |
//! | [`Rates`], [`RateSketch`] | The ideal lease, and the hot keys that get one |
//! | [`history`] | A checker of recorded histories |
//!
//! ```
//! use semel_ftl::{Timestamp, Write};
//! use semel_txn::{Proposal, Read, Refusal, Validator};
//!
//! let mut validator = Validator::new(Timestamp::ZERO);
//! let increment = || Proposal::new(vec![Read::new("n".into(), Timestamp(5), true)], vec![Write::put("n", "1")]);
//! assert_eq!(validator.validate(&increment(), Timestamp(10)), Ok(()));
//! validator.commit(&increment(), Timestamp(10));
//! // The second one read the value that the first has replaced.
//! assert!(matches!(validator.validate(&increment(), Timestamp(11)), Err(Refusal::Stale(_))));
//! ```

mod clock;
pub mod history;
mod holders;
mod hot_keys;
mod lease;
mod proposal;
mod validator;
mod watermark;

pub use clock::Clock;
pub use hot_keys::RateSketch;
pub use lease::{MAX_LEASE, Rates, monte_carlo};
pub use proposal::{KeyHash, Proposal, Read};
pub use validator::{Refusal, Validator};
pub use watermark::Watermark;
