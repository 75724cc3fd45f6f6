start_redis 6379

# The later examples talk to Semel, on the usual port.
before 'redis-cli SET colour red' 'stop_all; serve data.img'
