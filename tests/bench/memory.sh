#!/usr/bin/env bash
# Measures the memory that addresses take: loads them in one batch, restarts, and loads them from disk.
# Usage, on Linux:  tests/bench/memory.sh [BINARY] [ADDRESSES] [PORT]
set -euo pipefail

binary=$(realpath "${1:-target/release/worldtree}")
count=${2:-1000000}
api=127.0.0.1:${3:-7490}
deadline=600
folder=$(mktemp -d)
pid=
trap '[ -z "$pid" ] || kill -9 "$pid"; rm -rf "$folder"' EXIT

# 64 leaves, four levels deep, so each address has a record at four nodes.
{
    printf 'version: 1\nhosts: {bench: {api: "%s"}}\ntree:\n  world:\n    children:\n' "$api"
    for continent in 0 1 2 3; do
        printf '      continent%d:\n        children:\n' "$continent"
        for country in 0 1 2 3; do
            printf '          country%d:\n            children:\n' "$country"
            for city in 0 1 2 3; do
                printf '              city%d: {}\n' $((continent * 16 + country * 4 + city))
            done
        done
    done
} >"$folder/topology.yaml"

awk -v count="$count" 'BEGIN {
    for (i = 0; i < count; i++)
        printf "{\"op\":\"insert\",\"handle\":\"object-%d\",\"domain\":\"city%d\",\"address\":\"10.%d.%d.%d:8080\"}\n",
            i, i % 64, int(i / 65536) % 256, int(i / 256) % 256, i % 256
}' >"$folder/inserts"

call() { curl --silent --fail --noproxy '*' --max-time "$deadline" "$@"; }

start() {
    WORLDTREE_LOG=warn "$binary" run "$folder/topology.yaml" >/dev/null &
    pid=$!
    local began=$SECONDS
    until call "http://$api/readyz" >/dev/null; do
        kill -0 "$pid"
        [ $((SECONDS - began)) -lt "$deadline" ]
        sleep 0.1
    done
}

stop() {
    kill "$pid"
    wait "$pid"
    pid=
}

# Prints a row, once the server has shown that it holds every address.
report() {
    local seconds
    seconds=$(awk -v began="$2" -v now="$EPOCHREALTIME" 'BEGIN { print now - began }')
    call "http://$api/metrics" | grep -x "worldtree_addresses $count" >/dev/null
    call "http://$api/api/v1/objects/object-$((count - 1))?from=city20" >/dev/null
    awk -v what="$1" -v seconds="$seconds" '
        /^VmHWM/ { peak = $2 }
        /^VmRSS/ { printf "%-10s %7.1f s %6d MiB resident %6d MiB at the peak\n", what, seconds, $2 / 1024, peak / 1024 }
    ' "/proc/$pid/status"
}

echo "$count addresses"
start
began=$EPOCHREALTIME
stored=$(call --request POST --upload-file "$folder/inserts" "http://$api/api/v1/batch" | grep -c '"status":200')
[ "$stored" = "$count" ] || { echo "only $stored were stored" >&2; exit 1; }
report inserted "$began"
stop

began=$EPOCHREALTIME
start
report restarted "$began"
stop
