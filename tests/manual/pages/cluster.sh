# A cluster whose etcd has been emptied.
lose_the_map() {
  stop_all
  make_secret
  start_etcd
  semel cluster init --etcd $ETCD --shards 1 --replicas 1
  serve node.img --etcd $ETCD --password-file secret --listen 10.0.0.11:6379 --peer 10.0.0.11:7379
  eventually cluster_is_ready
  etcdctl --endpoints $ETCD del semel/map
}

before 'semel cluster recover' lose_the_map
before 'semel cluster simulate' 'eventually cluster_is_ready'
