//! The server: each of its threads runs sockets, transactions and its partitions of the device.
//!
//! A request travels from `accept` to a `connection`, which hands it to `plain` if it is a GET or SET that stands
//! alone and to `dispatch` otherwise. Both act on the client's `session`. A command on keys runs in a `context`, whose
//! `effects` wait for the `commit`.
//!
//! | Modules | Job |
//! |---|---|
//! | `alone` | A command as a transaction of its own |
//! | `multi`, `interactive`, `transactions`, `calls`, `scripts` | Several commands as one transaction |
//! | `hot_keys`, `batches` | Writers of one collection, which share a transaction |
//! | `script_batches` | The scripts of one pipeline, which share one too |
//! | `waiters`, `blocking` | Blocked clients, and serving them |
//! | `channels`, `outbox`, `pubsub` | Subscribers, messages that wait for the device, and their commands |
//! | `events`, `notifications`, `expiry_watch` | Keyspace notifications |
//! | `tracking` | Invalidations for clients that cache |
//! | `notices`, `background` | What the nodes of a cluster tell each other, and the work that no client asks for |
//! | `threads`, `crew`, `visit`, `awaited` | The other threads, and the connections that visit them |
//! | `maintenance`, `scrubber` | Growing the image, and looking for damage in it |
//! | `rows`, `backing` | Keys that stand for rows of a backing database, and the commands on that |
//! | `settings`, `config` | CONFIG |
//! | `statistics`, `slow_log`, `monitors`, `info`, `metrics` | What an operator sees |
//! | `control`, `queries`, `handshake`, `client_commands`, `introspection` | The commands on no keys |

mod accept;
mod alone;
mod answer;
mod awaited;
mod background;
mod backing;
mod batches;
mod blocking;
mod calls;
mod channels;
mod client;
mod client_commands;
mod commit;
mod config;
mod connection;
mod context;
mod control;
mod crew;
mod dispatch;
mod effects;
mod events;
mod expiry_watch;
mod handshake;
mod hot_keys;
mod info;
mod interactive;
mod introspection;
mod key_counts;
mod maintenance;
mod metrics;
mod monitors;
mod multi;
mod notices;
mod notifications;
mod outbox;
mod pause;
mod plain;
mod pubsub;
mod queries;
mod rows;
mod script_batches;
mod scripts;
mod scrubber;
mod session;
mod settings;
mod shared;
mod slow_log;
mod statistics;
#[cfg(test)]
mod tests;
mod threads;
mod time_travel;
mod tracking;
mod transactions;
mod visit;
mod waiters;

pub use accept::serve;
pub use shared::Config;
