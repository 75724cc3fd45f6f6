serve ssd.img
redis-cli SET colour red
stop_last
