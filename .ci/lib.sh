# What the checks in this directory share. Sourcing it moves to the root of the repository.
# shellcheck shell=bash
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "${BASH_SOURCE[0]}")/.."

scratch=$(mktemp -d)
broker_pid=

# A script that leaves more than files behind redefines this. It is given the exit status.
clean_up() { :; }

on_exit() {
  local status=$?
  [[ -z $broker_pid ]] || { kill -KILL "$broker_pid" && wait "$broker_pid"; } 2>/dev/null || true
  clean_up "$status" || true
  rm -rf "$scratch"
}
trap on_exit EXIT
trap 'exit 1' INT TERM

step() { printf -- '--> %s\n' "$*" >&2; }

fail() {
  printf 'FAILED: %s\n' "$*" >&2
  exit 1
}

# expect WANTED COMMAND...: the command succeeds, and prints exactly that.
expect() {
  local wanted=$1 output
  shift
  output=$("$@") || fail "status $? from: $*"
  [[ $output == "$wanted" ]] || fail "wanted '$wanted' but got '$output' from: $*"
}

# expect_status STATUS TEXT COMMAND...: the command exits with that status, and its output has that text.
expect_status() {
  local wanted=$1 text=$2 output status=0
  shift 2
  output=$("$@" 2>&1) || status=$?
  [[ $status == "$wanted" && $output == *"$text"* ]] ||
    fail "wanted status $wanted and '$text' but got $status and '$output' from: $*"
}

# eventually COMMAND...: the command succeeds within a minute.
eventually() {
  local deadline=$((SECONDS + 60))
  until "$@"; do
    ((SECONDS < deadline)) || fail "gave up waiting for: $*"
    sleep 0.1
  done
}

# round_trip PORT [CLIENT FLAG]...: a message gets from one client to another.
round_trip() {
  local client=(-h 127.0.0.1 -p "$@" -q 1 -t greenhouse/air) payload=$RANDOM
  timeout 20 mosquitto_pub "${client[@]}" -r -m "$payload" || fail "cannot publish to port $1"
  expect "$payload" mosquitto_sub "${client[@]}" -C 1 -W 20
}

# start_broker COMMAND...: returns when it is ready, with its first port in $port.
start_broker() {
  : >"$scratch/ready"
  env -C / CADDIS_LOG__LEVEL=warn "$@" >"$scratch/ready" &
  broker_pid=$!
  eventually grep -q '^caddis ready' "$scratch/ready"
  # shellcheck disable=SC2034 # It is for the caller.
  port=$(awk '{ sub(/.*:/, "", $3); print $3 }' "$scratch/ready")
}

# copy_program PATH ROOT: puts it in ROOT/usr/bin, and the libraries that it needs where it looks for them.
copy_program() {
  install -D -t "$2/usr/bin" "$1"
  { ldd "$1" 2>/dev/null || true; } | awk '{ for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i }' |
    xargs --no-run-if-empty cp --parents --dereference --target-directory "$2"
}

# docker_compose ARGUMENT...: the plugin, or else the older program.
docker_compose() {
  if docker compose version >/dev/null 2>&1; then docker compose "$@"; else docker-compose "$@"; fi
}

has_ended() { ! kill -0 "$1" 2>/dev/null; }

stop_broker() {
  local status=0
  kill "$broker_pid"
  eventually has_ended "$broker_pid"
  wait "$broker_pid" || status=$?
  broker_pid=
  ((status == 0)) || fail "the broker exited with status $status on SIGTERM"
}
