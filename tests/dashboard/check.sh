#!/usr/bin/env bash
# Lints and type-checks all JavaScript, then drives the dashboard in Chromium.
#
# Usage: tests/dashboard/check.sh [WORLDTREE]
# WORLDTREE is the program, by default the debug build. It must be built already.
set -euo pipefail
root="$(cd "$(dirname "$0")/../.." && pwd)"
WORLDTREE="$(realpath "${1:-$root/target/debug/worldtree}")"
export WORLDTREE
cd "$root"

npm ci --prefix tests --silent --ignore-scripts --no-audit --no-fund
tests/node_modules/.bin/eslint --config tests/eslint.config.js --max-warnings 0 src tests
tests/node_modules/.bin/tsc --project tests
node --test --test-concurrency=1 --test-reporter=spec tests/dashboard/*.test.js
