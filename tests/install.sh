#!/usr/bin/env bash
# Installs the last commit from a git URL and from its packages. Each binary must then run the demo
# in an empty folder, with its source gone. The builds are unoptimised and reuse the checkout's.
set -euo pipefail
cd "$(dirname "$0")/.."

export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target}"
work=$(mktemp -d)
demo=
trap '[ -z "$demo" ] || kill "$demo"; rm -rf "$work"' EXIT

runs_the_demo() {
  local worldtree="$work/$1/bin/worldtree" log="$work/$1.log" url=
  mkdir "$work/empty-$1"
  touch "$log"
  "$worldtree" --version
  (cd "$work/empty-$1" && exec timeout 300 "$worldtree" demo --api 127.0.0.1:0 --web 127.0.0.1:0 --dns 127.0.0.1:0) >"$log" 2>&1 &
  demo=$!
  until url=$(grep -m 1 -oE 'http://127\.0\.0\.1:[0-9]+' "$log"); do
    kill -0 "$demo" 2>/dev/null || { demo= && cat "$log" && exit 1; }
    sleep 0.1
  done
  "$worldtree" lookup printer --from amsterdam --server "$url" | grep london
  curl -fsS --noproxy '*' "$url/" | grep -i '<title>'
  kill "$demo"
  wait "$demo"
  demo=
}

git clone --quiet . "$work/checkout"
cargo install --quiet --locked --debug --root "$work/git" --git "file://$work/checkout" worldtree

# `cargo package` would check each crate by a build of its own; installing them all does the same.
(cd "$work/checkout" && cargo package --quiet --locked --workspace --no-verify --target-dir "$work/packaged")
mkdir "$work/crates"
patches=()
for crate in "$work"/packaged/package/*.crate; do
  tar -xzf "$crate" -C "$work/crates"
  folder=$(basename "$crate" .crate)
  case "$folder" in
    worldtree-[a-z]*) patches+=(--config "patch.crates-io.${folder%-*}.path=\"$work/crates/$folder\"") ;;
    *) root="$work/crates/$folder" ;;
  esac
done
# The lock file keeps every other version; only the patched crates change their source.
(cd "$root" && cargo update --quiet --workspace --offline "${patches[@]}")
cargo install --quiet --locked --debug --root "$work/packages" --path "$root" "${patches[@]}"

rm -rf "$work/checkout" "$work/crates" "$work/packaged"
runs_the_demo git
runs_the_demo packages

for unit in docs/*.service; do
  sed "s|/usr/local/bin|$work/git/bin|" "$unit" >"$work/${unit#docs/}"
done
complaints=$(systemd-analyze verify "$work"/*.service 2>&1)
[ -z "$complaints" ] || { echo "$complaints" && exit 1; }
