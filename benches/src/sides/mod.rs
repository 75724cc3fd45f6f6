//! Semel and its peers, each behind [`Side`].

mod crates;
mod fio;
mod ordered;
mod rocksdb;
mod semel;
mod server;
mod sessions;
mod side;
mod threads;
mod warm;

pub(crate) use crates::{Fjall, Redb};
pub(crate) use fio::Fio;
pub(crate) use ordered::{Ranged, Tree};
pub(crate) use rocksdb::RocksDb;
pub(crate) use semel::{Engine, Library, SyncLibrary, drive_library};
pub(crate) use server::Server;
pub(crate) use side::{Side, UNTIL_GC};
pub(crate) use threads::{Blocking, Threads};
pub(crate) use warm::read_through;
