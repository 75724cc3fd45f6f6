make_secret
start_etcd

start_the_others() {
  start_nodes 8
  eventually cluster_is_ready
  redis-cli -h 10.0.0.11 -a sesame MSET a 1 b 2 c 3 d 4 e 5 f 6 g 7 h 8
}

# add_spares COUNT
add_spares() {
  local pid
  start_nodes "$1"
  for pid in "${services[@]: -$1}"; do
    await_ready "$pid"
  done
}

before 'semel cluster status' start_the_others
before 'semel cluster reshard' 'add_spares 3'
before 'semel cluster remove' 'add_spares 1'
