//! Private parsers, for the targets in `tests/fuzz`. This is unstable, and may change in any release.

pub use crate::dump::fuzzing::{parse_redis_url, rdb_to_dump, rewrite_dump};

/// Reads the text of `semel serve --config`. It looks up any host name in that.
pub fn parse_serve_config(text: &str) -> Result<(), String> {
    crate::serve::check_config(text)
}
