start_postgres

# Takes the database back to before a write that it had taken.
restore() {
  psql "$url" -c 'CREATE TABLE saved AS TABLE semel_progress'
  redis-cli HSET accounts:1 balance 2
  redis-cli SEMEL.SYNC
  psql "$url" -c 'DELETE FROM semel_progress; INSERT INTO semel_progress TABLE saved'
  redis-cli HGET accounts:3 balance
  eventually state_is halted
}

# Four transactions that only the database can refuse.
reject_four() {
  local id
  eventually state_is up
  psql "$url" -c 'ALTER TABLE accounts ADD CONSTRAINT even CHECK (balance % 2 = 0)'
  psql "$url" -c 'INSERT INTO accounts SELECT id, 100 FROM generate_series(11, 14) id'
  for id in 11 12 13 14; do
    redis-cli HSET "accounts:$id" balance 7
    redis-cli SEMEL.SYNC
  done
  psql "$url" -c 'ALTER TABLE accounts DROP CONSTRAINT even'
}

# A transaction that a missing table holds up.
stall() {
  redis-cli SEMEL.SYNC
  psql "$url" -c 'ALTER TABLE accounts RENAME TO gone'
  redis-cli HSET accounts:1 balance 8
  eventually state_is stalled
}

state_is() {
  redis-cli INFO backing | grep "backing_state:$1"
}

before 'semel backing resume' restore
before 'semel backing rejected' reject_four
before --add-first stall
