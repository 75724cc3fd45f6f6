//! Zeus's dynamic ownership: single keys move to the shard whose nodes keep using them.
//!
//! A key's hash names its *home*, whose directory entry says who owns it. On any other shard that owns it, it is a *guest*.
//!
//! | Module | Job |
//! |---|---|
//! | `titles` | What a shard knows of the keys that have come or gone, at each time |
//! | `streaks` | When a key should move |
//! | `cooldown` | How long it must then stay |
//!
//! Times of the type `Duration` count from any fixed moment of the caller's monotonic clock.

mod cooldown;
mod streaks;
mod titles;

pub use streaks::{Streaks, Use};
pub use titles::{Arrival, Standing, Tenancy, Title, Titles, Uses};
