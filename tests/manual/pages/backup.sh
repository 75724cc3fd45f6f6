serve data.img
redis-cli SET colour red

replace_with_redis() {
  stop_all
  rm new.img
  start_redis 6379
}

before '--size 8GiB' replace_with_redis
before 'semel load new.img dump.rdb' 'redis-cli SAVE'

at_end() {
  [[ $(redis-cli -p 6380 GET greeting) = hello ]]
}
