//! A cluster that release 0.1 wrote, in `tests/releases/0.1.0/cluster`. `tests/upgrade` says how it was made.

use std::path::Path;

use semel_kv::Db;
use semel_kv::cluster::Cluster;

use super::Rig;
use super::etcd::etcdctl;
use crate::harness::{eventually, repository};
use crate::releases::{check_keys, unpack};
use crate::script::Script;

const NODES: usize = 6;

impl Rig {
    /// Gives etcd the map in `file`, but with this test's ports, so that no node calls on a stranger.
    pub(crate) fn put_saved_map(&self, file: &Path) {
        let mut map: serde_json::Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
        for (node, (listen, peer)) in map["nodes"].as_object_mut().unwrap().values_mut().zip(&self.ports) {
            *node = serde_json::json!({ "peer": format!("127.0.0.1:{peer}"), "listen": format!("127.0.0.1:{listen}") });
        }
        let mut put = etcdctl(&self.folder, &self.etcd, &format!("put semel/map {map}"));
        eventually("etcd", || put.output().unwrap().status.success().then_some(()));
    }
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_cluster_of_the_first_release_comes_up_whole_and_can_be_resharded() {
    let saved = repository().join("tests/releases/0.1.0/cluster");
    let mut rig = Rig::empty(NODES, "--retain 1s");
    rig.put_saved_map(&saved.join("map.json"));
    assert_eq!(rig.status()["protocol"], 1);
    rig.folder
        .refuses(&format!("semel cluster reshard --etcd {} --shards 1", rig.url()), "upgrade every node");

    for index in 0..NODES {
        rig.folder.write(&index.to_string(), unpack(&saved.join(format!("{index}.img.gz"))));
        rig.start(index);
    }
    rig.await_ready();
    assert_eq!(rig.status()["protocol"], 2);
    let db = Db::connect(Cluster::new(rig.url())).unwrap();
    check_keys(&db);
    rig.folder.run(&format!("semel cluster reshard --etcd {} --shards 1", rig.url()));
    check_keys(&db);
    rig.node(0).client().expect("RPUSH list a b -> 2");
}
