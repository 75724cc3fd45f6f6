//! Where the server is, and how to log in. No message from here holds a password.

use std::net::IpAddr;
use std::time::Duration;

use semel_backing::{DatabaseError, Login};
use semel_net::tls::{Tls, credentials};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::errors::{Result, classify_for_login};

const DEFAULT_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection whose other end has been silent for this long is given up.
const SILENCE: Duration = Duration::from_secs(10);
const EXAMPLE: &str = "postgresql://USER@HOST:5432/DATABASE";

pub(crate) struct Target {
    config: Config,
    tls: Option<MakeRustlsConnect>,
}

fn wrong_url(why: &str) -> DatabaseError {
    DatabaseError::Denied(format!("its URL {why}; one looks like {EXAMPLE}"))
}

fn parse(url: &str) -> Result<Config> {
    let is_url = url.starts_with("postgresql://") || url.starts_with("postgres://");
    if is_url && url.matches('@').count() > 1 {
        return Err(wrong_url("has a second @, which must be written %40"));
    }
    // All that comes before it would be taken for the user's name, and shown in errors.
    if is_url && url.split_once('?').is_some_and(|(_, options)| options.contains('@')) {
        return Err(wrong_url(
            "has an @ after a ?; as part of a name or a password, those are written %40 and %3F",
        ));
    }
    // TLS always checks the certificate and the name here, so these modes are one.
    let url =
        url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    let config: Config = url.parse().map_err(|error: tokio_postgres::Error| {
        // The cause quotes a part of the text, which must not be a part of a password.
        let cause = std::error::Error::source(&error).filter(|_| is_url && !url.contains("password="));
        wrong_url(&cause.map_or("is malformed".into(), |cause| format!("is malformed: {cause}")))
    })?;
    if config.get_hosts().is_empty() {
        return Err(wrong_url("names no host"));
    }
    Ok(config)
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

/// Unless the URL chooses, only a server on this machine is reached in the clear.
fn wants_tls(config: &Config, login: &Login) -> bool {
    let is_near =
        config.get_hosts().iter().all(is_local) && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
    match config.get_ssl_mode() {
        SslMode::Disable => false,
        SslMode::Prefer => login.ca_file.is_some() || !is_near,
        _ => true,
    }
}

fn load_tls(login: &Login) -> Result<MakeRustlsConnect> {
    let mut builder = Tls::builder();
    if let Some(path) = &login.ca_file {
        builder = builder.ca(path);
    }
    let tls = builder.load().map_err(|error| DatabaseError::Denied(error.to_string()))?;
    Ok(MakeRustlsConnect::new(credentials(&tls).client_config()))
}

impl Target {
    pub(crate) fn new(login: &Login) -> Result<Self> {
        let mut config = parse(&login.url)?;
        let tls = wants_tls(&config, login).then(|| load_tls(login)).transpose()?;
        config.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
        config.keepalives_idle(SILENCE).tcp_user_timeout(SILENCE);
        if config.get_application_name().is_none() {
            config.application_name("semel");
        }
        if let Some(password) = &login.password {
            config.password(password);
        }
        Ok(Self { config, tls })
    }

    /// Its first host, its port and its database.
    pub(crate) fn address(&self) -> String {
        let host = match &self.config.get_hosts()[0] {
            Host::Tcp(name) => name.clone(),
            Host::Unix(folder) => folder.display().to_string(),
        };
        let port = self.config.get_ports().first().unwrap_or(&DEFAULT_PORT);
        let database = self.config.get_dbname().or(self.config.get_user()).unwrap_or_default();
        format!("{host}:{port}/{database}")
    }

    async fn log_in(&self) -> Result<Client, tokio_postgres::Error> {
        // When a connection's task ends, its client's calls fail, and say why.
        let Some(tls) = &self.tls else {
            let (client, connection) = self.config.connect(NoTls).await?;
            tokio::spawn(connection);
            return Ok(client);
        };
        let (client, connection) = self.config.connect(tls.clone()).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub(crate) async fn connect(&self) -> Result<Client> {
        let limit = self.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let outcome = tokio::time::timeout(limit * self.config.get_hosts().len() as u32, self.log_in()).await;
        let outcome =
            outcome.map_err(|_| DatabaseError::Away(format!("{} does not answer", self.address())))?;
        outcome.map_err(|error| match classify_for_login(error) {
            DatabaseError::Away(why) => DatabaseError::Away(format!("{}: {why}", self.address())),
            other => other,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn login(url: &str) -> Login {
        Login { url: url.into(), password: None, ca_file: None }
    }

    #[test]
    fn no_part_of_a_password_is_in_the_message_about_a_wrong_url() {
        let urls = [
            "postgresql://app:one@sesame@localhost/shop",
            "postgresql://app:sesame@localhost:port/shop",
            "postgresql://app:sesame@localhost/shop?colour=red",
            "postgresql://localhost/shop?password=one&sesame=two",
            "host=localhost password=one sesame=two",
            "mysql://app:sesame@localhost/shop",
        ];
        for url in urls {
            let message = Target::new(&login(url)).err().map(|error| error.to_string()).unwrap_or_default();
            assert!(message.contains("its URL") && !message.contains("sesame"), "{url}: {message}");
        }
    }

    #[test]
    fn only_a_local_server_is_reached_in_the_clear_by_default() -> Result<()> {
        let choices = [
            ("postgresql://localhost/shop", false),
            ("postgresql://[::1]/shop", false),
            ("host=/run/postgresql", false),
            ("postgresql://db.example/shop", true),
            ("postgresql://db.example/shop?sslmode=disable", false),
            ("postgresql://localhost/shop?sslmode=verify-full", true),
        ];
        for (url, has_tls) in choices {
            assert_eq!(wants_tls(&parse(url)?, &login(url)), has_tls, "{url}");
        }
        Ok(())
    }
}
