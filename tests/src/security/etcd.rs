//! An etcd with TLS and users.

use super::certificates::{self, LOOPBACK, issue};
use crate::harness::{Folder, Process, eventually, free_port};

/// It requires a certificate from `ca`, and has the user `semel`, who may use the keys under `semel/`.
pub(super) struct SecureEtcd {
    process: Process,
}

impl SecureEtcd {
    pub(super) fn start(folder: &Folder) -> Self {
        let port = free_port();
        let clients = format!("https://127.0.0.1:{port}");
        let peers = format!("http://127.0.0.1:{}", free_port());
        let line = [
            "etcd --data-dir etcd --bcrypt-cost 4 --heartbeat-interval 10 --election-timeout 100",
            &format!("--listen-client-urls {clients} --advertise-client-urls {clients}"),
            &format!("--listen-peer-urls {peers} --initial-advertise-peer-urls {peers}"),
            &format!("--initial-cluster default={peers}"),
            "--cert-file server.crt --key-file server.key --trusted-ca-file ca.crt --client-cert-auth",
        ];
        let etcd = Self { process: folder.start_on(port, &line.join(" ")) };
        eventually("etcd", || folder.output(&etcd.etcdctl("get any")).status.success().then_some(()));
        for step in [
            "user add root:root",
            "user grant-role root root",
            "user add semel:sesame",
            "role add semel",
            "role grant-permission semel --prefix readwrite semel/",
            "user grant-role semel semel",
            "auth enable",
        ] {
            folder.run(&etcd.etcdctl(step));
        }
        folder.write("etcd-password", "sesame\n");
        etcd
    }

    pub(super) fn url(&self) -> String {
        format!("https://{}", self.process.address)
    }

    fn etcdctl(&self, line: &str) -> String {
        format!(
            "etcdctl --endpoints {} --cacert ca.crt --cert client.crt --key client.key {line}",
            self.url()
        )
    }

    /// Semel's flags for reaching it.
    pub(super) fn flags(&self) -> String {
        let certificates = "--etcd-ca ca.crt --etcd-cert client.crt --etcd-key client.key";
        format!("--etcd {} {certificates} --etcd-user semel --etcd-password-file etcd-password", self.url())
    }

    pub(super) fn keys(&self, folder: &Folder) -> Vec<String> {
        let keys = folder.run(&self.etcdctl("--user root:root get --from-key --keys-only /"));
        keys.split_whitespace().map(String::from).collect()
    }

    /// Ends every login of the user `semel`, as the expiry of its tokens does.
    pub(super) fn revoke_tokens(&self, folder: &Folder) {
        for step in ["user delete semel", "user add semel:sesame", "user grant-role semel semel"] {
            folder.run(&self.etcdctl(&format!("--user root:root {step}")));
        }
    }
}

#[test]
#[ignore = "needs openssl and etcd; tests/run runs it"]
fn a_wrong_way_to_reach_etcd_is_refused_with_its_cause_and_writes_nothing() {
    let folder = certificates::folder();
    let etcd = SecureEtcd::start(&folder);
    folder.write("wrong", "barley\n");
    issue(&folder, "named", "ca", &format!("{LOOPBACK} -subj /CN=semel"));
    let init = format!("semel cluster init {}", etcd.flags());
    for (right, wrong, cause) in [
        ("file etcd-password", "file wrong", "does not know the user \"semel\" by that password"),
        ("file etcd-password", "file absent", "absent"),
        ("--etcd-user semel --etcd-password-file etcd-password", "", "wants a user and a password"),
        ("--etcd-user", "--prefix elsewhere --etcd-user", "needs to read and write the key elsewhere/map"),
        ("--etcd-ca ca.crt", "--etcd-ca other.crt", "is not signed by a CA in other.crt"),
        ("--etcd-cert client.crt --etcd-key client.key", "", "certificate"),
        ("client.", "stranger.", "certificate"),
        ("client.", "named.", "issue one without a CN"),
        ("127.0.0.1", "localhost", "is not valid for the name localhost"),
        ("https:", "http:", "begin it with https://"),
    ] {
        folder.refuses(&init.replace(right, wrong), cause);
    }
    folder.refuses(
        &format!("semel cluster init --etcd {}", etcd.process.address),
        "begin its URL with https://",
    );
    assert_eq!(etcd.keys(&folder), [""; 0]);

    folder.run(&init);
    assert_eq!(etcd.keys(&folder), ["semel/map"]);
}
