start_redis 6390
start_postgres
# The page sets this itself.
unset PGPASSWORD
