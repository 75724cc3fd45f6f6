//! TLS 1.2 and 1.3 through rustls and ring.
//!
//! | Module | Job |
//! |---|---|
//! | `pem` | Reading and checking the files |
//! | `trust` | Judging the other side's certificate |
//! | `credentials` | What one reading of the files gives |
//! | `connection` | A session |
//! | `wording` | rustls's errors in an operator's terms |

mod connection;
mod credentials;
mod pem;
mod trust;
mod wording;

pub use credentials::Credentials;
