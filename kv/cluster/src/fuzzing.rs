//! Private parsers, for the targets in `tests/fuzz`. This is unstable, and may change in any release.

use std::io;

use bytes::BytesMut;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::etcd::url::parse_list;
use crate::protocol::Request;
use crate::tcp::{self, FRAME_BYTES, GREETING_BYTES, Greeting};

/// The frame of a message.
pub fn frame(message: &impl Serialize) -> Vec<u8> {
    tcp::with_frame(Vec::new(), message)
}

/// Takes the message of one frame off `input`. `None` if more bytes are needed.
pub fn take_frame<T: DeserializeOwned>(input: &mut BytesMut) -> io::Result<Option<T>> {
    tcp::take_frame(input, FRAME_BYTES)
}

fn own_greeting() -> Greeting {
    Greeting::new(7, Some("secret"))
}

/// The frame of a greeting that [`accepts_greeting`] accepts.
pub fn greeting() -> Vec<u8> {
    frame(&own_greeting())
}

/// Takes a greeting off `input`, and says whether a node has nothing against it.
pub fn accepts_greeting(input: &mut BytesMut) -> bool {
    let Ok(Some(theirs)) = tcp::take_frame(input, GREETING_BYTES) else { return false };
    own_greeting().objection(&theirs).is_none()
}

/// The first version of the protocol that has `request`.
pub fn since_version(request: &Request) -> u32 {
    request.since_version()
}

/// The URLs that `--etcd` stands for.
pub fn parse_etcd_urls(urls: &str, has_certificates: bool) -> Result<Vec<String>, String> {
    parse_list(urls, has_certificates).map_err(|error| error.to_string())
}
