# What a reader does besides typing: opens other terminals, waits, presses Ctrl-C, and follows the prose.

terminals=()
waiters=()
services=()
hook_texts=()
hook_scripts=()
declare -A command_of

fail() {
  echo "$*" >&2
  exit 1
}

# eventually COMMAND...
eventually() {
  local deadline=$((SECONDS + 90))
  until "$@" > "$LOGS/attempt" 2>&1; do
    ((SECONDS < deadline)) || fail "waited in vain for: $*"$'\n'"$(tail "$LOGS/attempt")"
    sleep 0.1
  done
}

# spawn LINE: starts it in the background, with its output in a log that is named for its process.
spawn() {
  (
    exec > "$LOGS/$BASHPID" 2>&1
    eval "exec env $1"
  ) &
  command_of[$!]=$1
}

fail_with_log() {
  fail "${command_of[$1]}: $2"$'\n'"$(tail "$LOGS/$1")"
}

await_ready() {
  local pid=$1
  until grep -qsE '^ready on|[Rr]eady to (accept|serve client)|^p?subscribe' "$LOGS/$pid"; do
    kill -0 "$pid" 2> /dev/null || fail_with_log "$pid" "it ended before it was ready"
    sleep 0.05
  done
}

# keep_running LINE: for a command that is marked `# keeps running`.
keep_running() {
  spawn "$1"
  terminals+=($!)
  await_ready $!
}

# leave_waiting LINE: for one that is marked `# waits`. A later command must end its wait.
leave_waiting() {
  spawn "$1"
  waiters+=($!)
  sleep 0.3
  kill -0 $! 2> /dev/null || fail_with_log $! "it did not wait"
}

# Stops the latest command that keeps running. Semel must exit with 0; another program may die of the signal.
stop_last() {
  local pid=${terminals[-1]}
  local status=0
  unset 'terminals[-1]'
  kill "$pid" 2> /dev/null || true
  wait "$pid" || status=$?
  if [[ $status = 143 && ${command_of[$pid]} != *semel\ * ]]; then
    return
  fi
  ((status == 0)) || fail_with_log "$pid" "it did not stop cleanly, but with $status"
}

stop_all() {
  while ((${#terminals[@]} > 0)); do
    stop_last
  done
}

# start_service LINE: starts something that a page assumes, which runs until the page's end.
start_service() {
  spawn "$1"
  services+=($!)
}

# before TEXT SCRIPT: runs SCRIPT before the page's first command or block that holds TEXT.
before() {
  hook_texts+=("$1")
  hook_scripts+=("$2")
}

prepare_for() {
  local index
  for index in "${!hook_texts[@]}"; do
    if [[ $1 = *"${hook_texts[index]}"* ]]; then
      unset 'hook_texts[index]'
      eval "${hook_scripts[index]}"
    fi
  done
}

# A set-up script may define this anew, to check what the page has left.
at_end() {
  true
}

end_page() {
  local pid
  ((${#hook_texts[@]} == 0)) || fail "the set-up awaits a command that the page lacks: ${hook_texts[*]}"
  for pid in "${waiters[@]}"; do
    wait "$pid" || fail_with_log "$pid" "its wait ended in a failure"
  done
  at_end
  stop_all
  # The sandbox would end these too, but then their CPU time would not be counted.
  for pid in "${services[@]}"; do
    kill -KILL "$pid" 2> /dev/null || true
    wait "$pid" || true
  done
}
