#!/usr/bin/env bash
# Have the buf program $1 check that the protos keep all that each release offered.
set -euo pipefail
for released in tests/compatibility/*/protos.binpb; do
    "$1" breaking proto --against "$released"
done
