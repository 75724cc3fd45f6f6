//! TLS. Only `engine` needs the cargo feature `tls`; without it, `absent` refuses to load anything.
//!
//! | Module | Job |
//! |---|---|
//! | `files`, `shared` | Where the certificates are, and the ones now in force |
//! | `session` | What a socket needs of TLS |
//! | `engine` | Both of those on rustls |

#[cfg(not(feature = "tls"))]
mod absent;
#[cfg(feature = "tls")]
mod engine;
mod files;
mod session;
mod shared;

#[cfg(not(feature = "tls"))]
pub use absent::Credentials;
#[cfg(feature = "tls")]
pub use engine::Credentials;
pub use session::Fault;
pub(crate) use session::{HANDSHAKE_RECORD, HANDSHAKE_TIMEOUT, Session, is_client_hello};
pub use shared::{Tls, TlsBuilder, credentials};
