#!/usr/bin/env bash
# Build the image where none can be pulled: on a debootstrap base, from wheels that this host's pip
# downloads. The build itself has no network.
# Usage: build-offline.sh [TAG]. EXTRAS names optional features, as in EXTRAS=beam.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

tag=${1:-stochcal:local}
base=stochcal-base:bookworm
python=${PYTHON:-python3}
context=$(mktemp -d)
trap 'wait; rm -rf "$context"' EXIT

{ docker image inspect "$base" >/dev/null 2>&1 || deploy/base-image.sh "$base"; } &
making_base=$!

tar --create --exclude __pycache__ Dockerfile .dockerignore LICENSE README.md constraints.txt \
    pyproject.toml deploy services shared | tar --extract --directory "$context"

# The wheels must suit the base's Python and C library, whatever this host has.
target=(--python-version 3.11 --platform "manylinux2014_$(uname -m)")
for glibc in {17..36}; do
    target+=(--platform "manylinux_2_${glibc}_$(uname -m)")
done
"$python" -m pip download --quiet --disable-pip-version-check --only-binary :all: "${target[@]}" \
    --dest "$context/deploy/wheels" --constraint <(cut -d ';' -f 1 constraints.txt) \
    --requirement <("$python" deploy/requirements.py run "${EXTRAS:-}") \
    --requirement <("$python" deploy/requirements.py build)

wait "$making_base"
docker build --network none --force-rm --tag "$tag" --build-arg "BASE_IMAGE=$base" \
    --build-arg PIP_NO_INDEX=1 --build-arg "EXTRAS=${EXTRAS:-}" "$context"
