//! Certificates and keys in the forms in which users have them.

use super::certificates::{self, LOOPBACK, issue, issue_at, issue_for_key, self_sign};
use crate::harness::Folder;

fn read(folder: &Folder, name: &str) -> String {
    std::fs::read_to_string(folder.path(name)).unwrap()
}

/// Checks that a client that trusts `ca` is served by a server with these files.
#[track_caller]
fn assert_serves(folder: &Folder, certificate: &str, key: &str, ca: &str) {
    let server = folder.serve(&format!("--tls-cert {certificate} --tls-key {key}"));
    let dump = folder.run(&format!("semel dump --server {} --tls-ca {ca}", server.address));
    assert!(dump.contains("semel"), "{dump}");
}

fn folder_with_image() -> Folder {
    let folder = certificates::folder();
    folder.run("semel format image --size 64MiB --device file");
    folder
}

#[test]
#[ignore = "needs openssl; tests/run runs it"]
fn keys_of_every_common_kind_and_encoding_serve() {
    let folder = folder_with_image();
    for (name, command, label) in [
        ("pkcs1", "genrsa -traditional", "RSA PRIVATE KEY"),
        ("sec1", "ecparam -genkey -name secp384r1", "EC PRIVATE KEY"),
        ("pkcs8", "genpkey -algorithm ed25519", "PRIVATE KEY"),
    ] {
        folder.run(&format!("openssl {command} -out {name}.key"));
        assert!(read(&folder, &format!("{name}.key")).contains(&format!("BEGIN {label}")));
        issue_for_key(&folder, name);
        assert_serves(&folder, &format!("{name}.crt"), &format!("{name}.key"), "ca.crt");
    }
}

#[test]
#[ignore = "needs openssl; tests/run runs it"]
fn a_chain_and_its_key_serve_from_one_file_however_it_was_saved() {
    let folder = folder_with_image();
    folder.run("openssl req -x509 -subj /O=middle -key client.key -CA ca.crt -CAkey ca.key -out middle.crt");
    folder.run("cp client.key middle.key");
    issue(&folder, "leaf", "middle", LOOPBACK);
    let whole =
        ["leaf.key", "leaf.crt", "middle.crt"].map(|name| read(&folder, name)).join("Bag Attributes\n");
    let bundle = read(&folder, "other.crt") + &read(&folder, "ca.crt");
    let forms: [fn(&str) -> Vec<u8>; 3] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.replace('\n', " \n    ").trim_end().into(),
    ];
    for save in forms {
        folder.write("whole.pem", save(&whole));
        folder.write("bundle.pem", save(&bundle));
        assert_serves(&folder, "whole.pem", "whole.pem", "bundle.pem");
    }
}

#[test]
#[ignore = "needs openssl; tests/run runs it"]
fn a_self_signed_certificate_is_trusted_only_by_those_who_name_it() {
    let folder = folder_with_image();
    self_sign(&folder, "lone", LOOPBACK);
    assert_serves(&folder, "lone.crt", "lone.key", "lone.crt");
    let server = folder.serve("--tls-cert lone.crt --tls-key lone.key");
    folder.refuses(&format!("semel dump --server {} --tls-ca ca.crt", server.address), "a CA in ca.crt");
}

#[test]
#[ignore = "needs openssl and libfaketime; tests/run runs it"]
fn a_bad_file_is_refused_with_its_cause_before_an_image_is_made() {
    let folder = certificates::folder();
    issue_at(&folder, "old", "-5d");
    issue_at(&folder, "early", "+5d");
    folder.run("openssl x509 -in server.crt -outform der -out server.der");
    folder.run("openssl pkey -in server.key -aes128 -passout pass:sesame -out locked.key");
    folder.write("cut.crt", &read(&folder, "server.crt")[..200]);
    folder.write("empty", "");
    for (certificate, key, ca, cause) in [
        ("absent.crt", "server.key", "ca.crt", "certificate absent.crt cannot be read: No such file"),
        ("server.crt", "absent.key", "ca.crt", "key absent.key cannot be read: No such file"),
        ("server.crt", "server.key", "absent.crt", "CA absent.crt cannot be read: No such file"),
        (
            "server.crt",
            "client.key",
            "ca.crt",
            "client.key does not match the first certificate in server.crt",
        ),
        ("old.crt", "old.key", "ca.crt", "old.crt expired 3 days ago"),
        ("early.crt", "early.key", "ca.crt", "early.crt is not yet valid"),
        ("server.crt", "server.key", "old.crt", "CA old.crt expired"),
        ("server.key", "server.crt", "ca.crt", "server.key holds no certificate"),
        ("server.crt", "server.crt", "ca.crt", "server.crt holds no private key"),
        ("server.crt", "server.key", "empty", "empty holds no certificate"),
        ("server.der", "server.key", "ca.crt", "server.der is not PEM"),
        ("server.crt", "locked.key", "ca.crt", "locked.key has a passphrase"),
        ("cut.crt", "server.key", "ca.crt", "cut.crt is cut off"),
    ] {
        let files = format!("--tls-cert {certificate} --tls-key {key} --tls-ca {ca}");
        folder.refuses(&format!("semel serve image --create --listen 127.0.0.1:0 {files}"), cause);
    }
    for half in ["--tls-cert server.crt", "--tls-key server.key", "--tls-ca ca.crt"] {
        let output = folder.output(&format!("semel serve image --create --listen 127.0.0.1:0 {half}"));
        assert_eq!(output.status.code(), Some(2), "{output:?}");
    }
    assert!(!folder.path("image").exists());
}

#[test]
#[ignore = "needs openssl; tests/run runs it"]
fn a_config_finds_the_files_from_its_own_folder() {
    let folder = folder_with_image();
    folder.run("mkdir etc");
    folder.run("mv server.crt server.key etc");
    folder.write("etc/semel.toml", "tls-cert = 'server.crt'\ntls_key = 'server.key'\ntls-ca = '../ca.crt'");
    let server = folder.serve("--config etc/semel.toml");
    assert_eq!(certificates::connect(&folder, &server).call(&["PING"]).unwrap().text(), "PONG");
}
