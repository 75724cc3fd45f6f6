//! What the Redis server and the cluster both need to serve on a socket.
//!
//! This is a part of `semel-kv`, which is the crate to depend on. Only what that re-exports is stable.
//!
//! | Module | Job |
//! |---|---|
//! | `listener`, `stream` | Sockets on the store's own thread, plain or with TLS |
//! | `handshakes` | The connections that a TLS listener has yet to hand out |
//! | `blocking` | A client's connection on a thread that may wait |
//! | [`tls`] | Certificates, whom to trust, and the cipher |
//! | `complaint` | Warnings that others can cause at will |
//! | `secret` | Comparing passwords |
//! | `stop` | Stopping a server from another thread |
//!
//! ```
//! let runtime = semel_runtime::Runtime::real()?;
//! let listener = semel_net::Listener::bind(&runtime.handle(), "127.0.0.1:0".parse()?)?;
//! let client = std::net::TcpStream::connect(listener.address)?;
//! let (_stream, peer) = runtime.block_on(listener.accept());
//! assert_eq!(peer, client.local_addr()?);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

mod blocking;
mod complaint;
mod handshakes;
mod listener;
mod secret;
mod stop;
mod stream;
pub mod tls;

pub use blocking::{BlockingStream, is_hang_up, unblock};
pub use complaint::complain;
pub use listener::Listener;
pub use secret::is_same_secret;
pub use stop::Stop;
pub use stream::{Detached, Stream};
