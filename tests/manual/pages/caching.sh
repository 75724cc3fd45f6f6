make_secret
start_etcd
semel cluster init --etcd $ETCD --shards 1 --replicas 1
start_nodes 1
eventually cluster_is_ready
