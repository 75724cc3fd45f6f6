//! How to reach an etcd, and where in it a cluster's map is.

use semel_net::tls::Tls;
use semel_store::{Error, Result};

const DEFAULT_PREFIX: &str = "semel";

/// One of etcd's users.
#[derive(Clone)]
pub(crate) struct User {
    pub(crate) name: String,
    pub(crate) password: String,
}

#[derive(Clone)]
pub(crate) struct Settings {
    /// Parted by commas.
    pub(crate) urls: String,
    pub(crate) prefix: String,
    pub(crate) tls: Option<Tls>,
    pub(crate) user: Option<User>,
}

impl Settings {
    pub(crate) fn new(urls: String) -> Self {
        Self { urls, prefix: DEFAULT_PREFIX.into(), tls: None, user: None }
    }

    /// The key of the map.
    pub(super) fn key(&self) -> Result<String> {
        let prefix = self.prefix.trim_end_matches('/');
        if prefix.is_empty() || prefix.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(Error::invalid(format!(
                "{:?} is not a prefix for etcd's keys; give a name without spaces, such as semel/orders",
                self.prefix
            )));
        }
        Ok(format!("{prefix}/map"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_is_the_prefix_and_one_slash_before_map() {
        let default = Settings::new(String::new());
        let key = |prefix: &str| Settings { prefix: prefix.into(), ..default.clone() }.key().ok();
        assert_eq!(default.key().unwrap(), "semel/map");
        assert_eq!(key("/teams/a/").unwrap(), "/teams/a/map");
        assert_eq!(["", "/", "a b", "a\n"].map(key), [None, None, None, None]);
    }
}
