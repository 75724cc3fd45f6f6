//! A build without the feature `tls`.

use std::io;
use std::net::IpAddr;

use semel_store::{Error, Result};

use super::files::Files;
use super::session::Session;

/// There can be none.
pub enum Credentials {}

impl Credentials {
    pub(super) fn read(_: &Files) -> Result<Self> {
        Err(Error::invalid("this build has no TLS; turn on the feature `tls` of semel-kv"))
    }

    pub(super) fn check_as_peer(&self, _: IpAddr) -> Result<()> {
        match *self {}
    }

    pub(super) fn accept(&self) -> io::Result<Box<dyn Session>> {
        match *self {}
    }

    pub(super) fn connect(&self, _: &str) -> io::Result<Box<dyn Session>> {
        match *self {}
    }
}
