//! Certificates made with `openssl`. That of NAME is in `NAME.crt`, and its key in `NAME.key`.

use std::time::Duration;

use semel_kv::Tls;
use semel_redis::client::Client;

use crate::harness::{Folder, Process, with_clock};

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
pub(super) const LOOPBACK: &str = "-addext subjectAltName=IP:127.0.0.1";

/// A folder with the CA `ca`, which has issued `server` and `client`, and the CA `other`, which has issued `stranger`.
pub(crate) fn folder() -> Folder {
    let folder = Folder::new();
    for ca in ["ca", "other"] {
        self_sign(&folder, ca, "");
    }
    for (name, ca) in [("server", "ca"), ("client", "ca"), ("stranger", "other")] {
        issue(&folder, name, ca, LOOPBACK);
    }
    folder
}

/// With no common name, which etcd's gateway would refuse.
fn request(name: &str, flags: &str) -> String {
    format!("openssl req -x509 -days 2 -subj /O={name} -out {name}.crt {flags}")
}

fn new_key(name: &str) -> String {
    format!("{NEW_KEY} -keyout {name}.key")
}

fn signed_by(ca: &str) -> String {
    format!("-CA {ca}.crt -CAkey {ca}.key -addext basicConstraints=CA:FALSE")
}

pub(super) fn self_sign(folder: &Folder, name: &str, flags: &str) {
    folder.run(&format!("{} {}", request(name, flags), new_key(name)));
}

pub(super) fn issue(folder: &Folder, name: &str, ca: &str, flags: &str) {
    folder.run(&format!("{} {} {}", request(name, flags), new_key(name), signed_by(ca)));
}

/// Has `ca` issue a certificate for the key that is in `NAME.key`.
pub(super) fn issue_for_key(folder: &Folder, name: &str) {
    folder.run(&format!("{} -key {name}.key {}", request(name, LOOPBACK), signed_by("ca")));
}

/// Has `ca` issue one that is valid for two days from `offset`, such as `-5d`.
pub(super) fn issue_at(folder: &Folder, name: &str, offset: &str) {
    let clock = with_clock(offset);
    folder.run(&format!("{clock} {} {} {}", request(name, LOOPBACK), new_key(name), signed_by("ca")));
}

/// Semel's flags for showing `name` and trusting `ca`.
pub(crate) fn flags(name: &str) -> String {
    format!("--tls-cert {name}.crt --tls-key {name}.key --tls-ca ca.crt")
}

/// The same for the library.
pub(super) fn tls(folder: &Folder, name: &str) -> Tls {
    let certificate = folder.path(&format!("{name}.crt"));
    let key = folder.path(&format!("{name}.key"));
    Tls::builder().certificate(certificate, key).ca(folder.path("ca.crt")).load().unwrap()
}

/// Connects as `client`.
pub(crate) fn connect(folder: &Folder, server: &Process) -> Client {
    let client = Client::connect_with(&server.address, None, Some(&tls(folder, "client"))).unwrap();
    client.socket().set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    client
}

/// The start of a `redis-cli` command that shows `name` and trusts `ca`.
pub(super) fn redis_cli(server: &Process, name: &str) -> String {
    format!("redis-cli -p {} --tls --cacert ca.crt --cert {name}.crt --key {name}.key", server.port())
}

/// The URL with which redis-py connects as `client`.
pub(super) fn redis_py_url(server: &Process) -> String {
    format!("rediss://{}?ssl_ca_certs=ca.crt&ssl_certfile=client.crt&ssl_keyfile=client.key", server.address)
}
