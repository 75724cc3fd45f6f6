//! Requests to one member of etcd, through its v3 JSON gateway. They block.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use semel_net::is_hang_up;
use semel_net::tls::{Fault, Tls};
use serde_json::{Value, json};

#[cfg(feature = "tls")]
use super::https;
use super::settings::User;

const TIMEOUT: Duration = Duration::from_secs(2);

/// Why a member gave no answer.
#[derive(Debug, thiserror::Error)]
pub(super) enum GatewayError {
    #[error("{0}")]
    Transport(ureq::Error),
    #[error("{0}")]
    Tls(String),
    #[error("it hung up; it may not speak TLS, or may want another client certificate in --etcd-cert")]
    TlsHungUp,
    #[error("it hung up, or does not speak plain HTTP; if it has TLS, begin its URL with https://")]
    NotPlain,
    #[error("it has no v3 JSON gateway; start etcd with --enable-grpc-gateway, and give its client port")]
    NoGateway,
    #[error(
        "with authentication on, its gateway refuses a client certificate that has a common name; issue one without a CN"
    )]
    CommonName,
    #[error("it wants a user and a password; pass --etcd-user and --etcd-password-file")]
    NoUser,
    #[error("it does not know the user {user:?} by that password")]
    WrongPassword { user: String },
    #[error("it has no authentication")]
    AuthenticationOff,
    #[error("it does not accept the token that it gave")]
    StaleToken,
    #[error("the user lacks permission, and needs to read and write the key {key}")]
    Forbidden { key: String },
    #[error("it says: {message}")]
    Refused { message: String },
    #[error("status {status} is not the answer of etcd's v3 gateway")]
    NotEtcd { status: u16 },
}

/// What a member has answered to a login.
#[derive(Clone)]
enum Login {
    Token(String),
    Unneeded,
}

pub(super) struct Gateway {
    pub(super) url: String,
    /// The key that the requests are about.
    key: String,
    tls: Option<Tls>,
    user: Option<User>,
    login: Mutex<Option<Login>>,
}

impl Gateway {
    pub(super) fn new(url: String, key: &str, tls: Option<Tls>, user: Option<User>) -> Self {
        Self { url, key: key.into(), tls, user, login: Mutex::default() }
    }

    /// Sends a request, as the user if there is one.
    ///
    /// It is sent a second time only after etcd has answered that the token is no good. etcd checks that before it
    /// applies anything, so the answer to the second is the outcome of both.
    pub(super) fn call(&self, path: &str, body: &str) -> Result<Value, GatewayError> {
        let Some(user) = &self.user else { return self.post(path, body, &Login::Unneeded) };
        let known = self.login().clone();
        if let Some(login) = known {
            match self.post_and_remember(path, body, login) {
                Err(GatewayError::StaleToken | GatewayError::NoUser | GatewayError::AuthenticationOff) => {}
                outcome => return outcome,
            }
        }
        self.post_and_remember(path, body, self.log_in(user)?)
    }

    fn login(&self) -> MutexGuard<'_, Option<Login>> {
        self.login.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the login only if etcd took it. An etcd that was restored meets a token from its future with silence.
    fn post_and_remember(&self, path: &str, body: &str, login: Login) -> Result<Value, GatewayError> {
        let outcome = self.post(path, body, &login);
        let was_taken = matches!(outcome, Ok(_) | Err(GatewayError::Forbidden { .. }));
        *self.login() = was_taken.then_some(login);
        outcome
    }

    fn log_in(&self, user: &User) -> Result<Login, GatewayError> {
        let request = json!({ "name": user.name, "password": user.password });
        match self.post("auth/authenticate", &request.to_string(), &Login::Unneeded) {
            Ok(answer) => Ok(Login::Token(answer["token"].as_str().unwrap_or_default().into())),
            Err(GatewayError::AuthenticationOff) => Ok(Login::Unneeded),
            Err(error) => Err(error),
        }
    }

    fn post(&self, path: &str, body: &str, login: &Login) -> Result<Value, GatewayError> {
        let (status, bytes) = self.exchange(path, body, login).map_err(|error| self.failure(error))?;
        let answer: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        // etcd 3.4 leaves the header out of an empty list of alarms.
        if status == 200 && (answer["header"].is_object() || path.ends_with("/alarm")) {
            return Ok(answer);
        }
        let text = String::from_utf8_lossy(&bytes);
        Err(match answer["message"].as_str() {
            _ if status == 404 => GatewayError::NoGateway,
            Some(message) => self.refusal(message),
            None if text.contains("CommonName") => GatewayError::CommonName,
            None if text.contains("HTTPS server") => GatewayError::NotPlain,
            None => GatewayError::NotEtcd { status },
        })
    }

    fn exchange(&self, path: &str, body: &str, login: &Login) -> Result<(u16, Vec<u8>), ureq::Error> {
        // An agent for each request keeps no connection, which might be to an etcd that has since restarted.
        let config = ureq::Agent::config_builder()
            .timeout_global(Some(TIMEOUT))
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(0)
            .proxy(None);
        #[cfg(feature = "tls")]
        let config = match &self.tls {
            Some(tls) => config.tls_config(https::config(tls)?),
            None => config,
        };
        let mut request = config.build().new_agent().post(format!("{}/v3/{path}", self.url));
        if let Login::Token(token) = login {
            request = request.header("Authorization", token);
        }
        let mut response = request.send(body)?;
        Ok((response.status().as_u16(), response.body_mut().read_to_vec()?))
    }

    fn failure(&self, error: ureq::Error) -> GatewayError {
        #[cfg(feature = "tls")]
        let error = match &self.tls {
            Some(tls) => https::explain(error, tls),
            None => error,
        };
        match &error {
            ureq::Error::Io(cause) if Fault::of(cause).is_some() => GatewayError::Tls(cause.to_string()),
            ureq::Error::Io(cause) if is_hang_up(cause) && self.tls.is_some() => GatewayError::TlsHungUp,
            ureq::Error::Io(cause) if is_hang_up(cause) => GatewayError::NotPlain,
            _ => GatewayError::Transport(error),
        }
    }

    /// The gateway gives several of these the same code, so only their words tell them apart.
    fn refusal(&self, message: &str) -> GatewayError {
        let says = |words: &str| message.contains(words);
        if says("invalid auth token")
            || says("revision of auth store is old")
            || says("revision in header is old")
        {
            GatewayError::StaleToken
        } else if says("user name is empty") {
            GatewayError::NoUser
        } else if says("authentication is not enabled") {
            GatewayError::AuthenticationOff
        } else if says("permission denied") {
            GatewayError::Forbidden { key: self.key.clone() }
        } else if let Some(user) = self.user.as_ref().filter(|_| says("authentication failed")) {
            GatewayError::WrongPassword { user: user.name.clone() }
        } else {
            GatewayError::Refused { message: message.into() }
        }
    }
}
