# What pages assume, for the scripts in pages/; and the commands that take a page's toml and json blocks.

ETCD=http://10.0.0.1:2379
nodes=0

cargo() {
  [[ ${*:1:3} = 'run --release --' ]] || fail "cargo $* is not in exempt.py"
  semel "${@:4}"
}

# The sandbox's user is root already.
sudo() {
  "$@"
}

make_secret() {
  echo sesame > secret
}

# serve IMAGE [FLAG...]: a server that the page takes for granted. stop_last and stop_all stop it.
serve() {
  keep_running "semel serve --create $*"
}

# start_redis PORT: a Redis with a few keys.
start_redis() {
  keep_running "redis-server --port $1 --save '' --repl-diskless-sync-delay 0"
  redis-cli -p "$1" SET greeting hello
  redis-cli -p "$1" RPUSH jobs a b c
  redis-cli -p "$1" HSET user:7 plan free
}

# start_etcd [URL [FLAG...]]
start_etcd() {
  local url=${1:-$ETCD}
  start_service "etcd --data-dir /tmp/etcd --listen-client-urls $url --advertise-client-urls $url \
    --heartbeat-interval 20 --election-timeout 100 ${*:2}"
  await_ready $!
}

# start_nodes COUNT [FLAG...]: more nodes of the cluster in $ETCD, from 10.0.0.101 on.
start_nodes() {
  local address
  for _ in $(seq "$1"); do
    nodes=$((nodes + 1))
    address=10.0.0.$((100 + nodes))
    semel format "/tmp/$address.img" --size 64MiB
    start_service "semel serve /tmp/$address.img --timing off --etcd $ETCD --password-file secret \
      --listen $address:6379 --peer $address:7379 ${*:2}"
  done
}

# cluster_shows PATTERN
cluster_shows() {
  semel cluster status --etcd $ETCD --password-file secret --json | tr -d ' \n' | grep -E "$1"
}

cluster_is_ready() {
  semel cluster status --etcd $ETCD --password-file secret --json | grep '^  "ready": true'
}

# A PostgreSQL on its usual port, with a database `shop` of the user `app`, whose password is in the file `secret`.
start_postgres() {
  local programs
  local as_nobody='setpriv --reuid nobody --regid nogroup --clear-groups'
  programs=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
  PATH=$PATH:$programs
  $as_nobody "$programs/initdb" --pgdata /tmp/postgres --username postgres --auth-local trust \
    --auth-host scram-sha-256 --encoding UTF8 --no-locale --no-sync
  start_service "$as_nobody $programs/postgres -D /tmp/postgres -k /tmp -c listen_addresses=127.0.0.1"
  eventually "$programs/psql" -h /tmp -U postgres -c "CREATE USER app PASSWORD 'sesame'"
  "$programs/psql" -h /tmp -U postgres -c 'CREATE DATABASE shop OWNER app'
  make_secret
  # What a reader types at psql's prompt.
  export PGPASSWORD=sesame
}

# make_msr_trace FILE: in the format of MSR Cambridge's, packed with gzip.
make_msr_trace() {
  awk 'BEGIN {
    for (row = 0; row < 300; row++)
      printf "1281663720%08d,hm,0,%s,%d,4096,100\n", row * 10000, row % 3 ? "Write" : "Read", row * 37 % 100 * 4096
  }' | gzip > "$1"
}

# make_mqsim_trace FILE
make_mqsim_trace() {
  awk 'BEGIN { for (row = 0; row < 300; row++) print row * 100000, 0, row * 37 % 100 * 16, 16, row % 2 }' > "$1"
}

# overlay FOLDER: makes one of the machine's folders writable. The changes stay in the sandbox's memory.
overlay() {
  local layers
  layers=$(mktemp -d)
  mkdir "$layers/upper" "$layers/work"
  mount -t overlay -o "lowerdir=$1,upperdir=$layers/upper,workdir=$layers/work" overlay "$1"
}

# Lets losetup and `mount -o loop` take a free loop device. The sandbox has no other block devices.
allow_loop_devices() {
  local number
  mknod /dev/loop-control c 10 237
  for number in $(seq 0 63); do
    mknod "/dev/loop$number" b 7 "$number"
  done
}

# make_drive PATH: a block device of 64 MiB, in memory.
make_drive() {
  local file loop holder
  file=$(mktemp)
  truncate -s 64M "$file"
  loop=$(losetup --find --show "$file")
  # A loop device that is detached while it is open lasts until it is closed, so it goes with this shell.
  exec {holder}< "$loop"
  losetup --detach "$loop"
  cp -a "$loop" "$1"
}

# try_toml FILE: gives it to the binary as a backing database's config, as a server's, or as a drive's profile.
try_toml() {
  if grep -q '^\[database\]' "$1"; then
    semel backing check "$1"
  elif grep -qE '^(\[|[a-z]+_[a-z_]+ =|name =|channels =)' "$1"; then
    semel format "/tmp/$1.img" --profile "$1"
  else
    serve "/tmp/$1.img" --config "$1"
    stop_last
  fi
}

# try_json FILE: loads it as a dump.
try_json() {
  semel format "/tmp/$1.img"
  semel load "/tmp/$1.img" "$1"
  semel check "/tmp/$1.img"
}
