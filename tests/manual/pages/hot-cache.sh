make_secret
start_etcd
semel cluster init --etcd $ETCD --shards 1 --replicas 1
semel format node.img
before 'semel cluster simulate' 'eventually cluster_is_ready'
