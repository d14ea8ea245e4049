#!/usr/bin/env bash
# Starts a host on loopback, and has schemathesis send it requests made from its own OpenAPI document.
# No answer may be a 5xx or differ from the document.
#
# Usage: tests/openapi/run.sh WORLDTREE [OPTION...]
# It needs `pip install schemathesis`. Options go to `schemathesis run`, such as `--seed 2`.
set -euo pipefail
worldtree=$(realpath "$1")
shift
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
host=
trap '[ -z "$host" ] || { kill "$host"; wait "$host"; }; rm -rf "$work"' EXIT
cd "$work"

# Without `outbound.allow`, the host contacts none of the links and checks that the requests make up.
mkdir site
echo hello >site/a.txt
cat >topology.yaml <<'END'
version: 1
hosts: {solo: {api: 127.0.0.1:7400, web: 127.0.0.1:7480}}
tree: {world: {children: {london: {at: [51.51, -0.13]}, paris: {at: [48.86, 2.35]}}}}
sites: {www.localhost: {primary: london, root: ./site, secondaries: {paris: {disk: 1MiB}}}}
END
"$worldtree" run --api 127.0.0.1:0 --web 127.0.0.1:0 >log 2>&1 &
host=$!
for _ in $(seq 600); do
  url=$(grep -i api log | grep -m 1 -oE 'http://127\.0\.0\.1:[0-9]+') && curl -fso /dev/null --noproxy '*' "$url/readyz" && break
  sleep 0.1
done
curl -fsS --noproxy '*' -o /dev/null -X PUT "$url/v1/catalog/register" -d '{"Node": "shop-1", "Address": "192.0.2.9"}'

# A watch never ends, so it is left out. It takes the parameters of a lookup or a query.
NO_PROXY=127.0.0.1 PYTHONDONTWRITEBYTECODE=1 SCHEMATHESIS_HOOKS="$here/hooks.py" \
  schemathesis run "$url/api/v1/openapi.json" --exclude-path-regex '/watch$' --max-redirects 0 \
  --checks not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,response_schema_conformance,allow_header_conformance \
  --generation-database none --suppress-health-check all --continue-on-failure "$@"
echo "Answers by route and status:"
curl -fsS --noproxy '*' "$url/metrics" | grep '^worldtree_http_requests_total'
if grep panicked log; then exit 1; fi
