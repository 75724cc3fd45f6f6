# An etcd with a certificate from the page's CA, and with logins.
start_secure_etcd() {
  $new -subj /O=etcd -keyout etcd.key -out etcd.crt $issued -addext subjectAltName=IP:10.0.0.1
  start_etcd https://10.0.0.1:2379 --cert-file etcd.crt --key-file etcd.key --bcrypt-cost 4
  export ETCDCTL_ENDPOINTS=https://10.0.0.1:2379
  export ETCDCTL_CACERT=ca.crt
  etcdctl user add root:sesame
  etcdctl user grant-role root root
  etcdctl auth enable
  export ETCDCTL_USER=root:sesame
  echo parsley > etcd-password
}

before 'etcdctl user add' start_secure_etcd
