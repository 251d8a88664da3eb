#!/usr/bin/env bash
# Make a base image of Debian 12 and its Python 3.11, without a container registry. Needs root.
# Usage: base-image.sh [TAG]. MIRROR names a Debian mirror other than debootstrap's own.
set -euo pipefail

tag=${1:-stochcal-base:bookworm}
if ((EUID != 0)) || ! command -v debootstrap >/dev/null; then
    echo "Making $tag needs root and debootstrap. Install that, and run: sudo $0 $tag" >&2
    exit 1
fi

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
root=$work/root
mkdir -p "$root/etc/dpkg/dpkg.cfg.d"
echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/no-sync"

debootstrap --variant=minbase --include=python3,python3-venv bookworm "$root" \
    ${MIRROR:+"$MIRROR"} >"$work/log" 2>&1 || { tail -n 20 "$work/log" >&2; exit 1; }

tar --create --directory "$root" --one-file-system --numeric-owner \
    --exclude './dev/*' --exclude './var/cache/apt/*' --exclude './var/lib/apt/lists/*' \
    --exclude './usr/share/locale/*' --exclude './usr/share/man/*' . |
    docker import --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' - "$tag"
