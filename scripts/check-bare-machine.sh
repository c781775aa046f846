#!/usr/bin/env bash
# Checks the last commit on bare Debian 12 roots. Needs root, and no container engine or registry.
#   image  builds the CPU image with buildah, and has its server answer a request
#   demo   runs ./run demo from a clone
#   deb    installs build/cans_*.deb, from ./run package, and orthogonalizes a file
#   wheel  installs build/*.whl, from the same, beside nothing but Python, and does likewise
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
source scripts/setup.sh
install_packages buildah debootstrap git

base=$CACHE/debian12
if [[ ! -d $base ]]; then
  rm -rf "$base.part"
  debootstrap --variant=minbase bookworm "$base.part" >/dev/null
  mv "$base.part" "$base"
fi
work=$(mktemp -d "$CACHE/check.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
git clone -q . "$work/src"
update=tests/data/momentum/step50_up.npy

buildah() { BUILDAH_ISOLATION=chroot command buildah --storage-driver vfs --root "$work/storage" "$@"; }

new_root() {
  cp -a "$base" "$work/$1"
  cp -a "$work/src" "$work/$1/src"
  cp /etc/resolv.conf /etc/hosts "$work/$1/etc/"
}

# The mount lives in a namespace of its own, so it ends with the command.
in_root() {
  unshare --mount --mount-proc="$work/$1/proc" chroot "$work/$1" \
    env -i HOME=/root PATH=/usr/sbin:/usr/bin:/sbin:/bin sh -ec "cd /src; $2"
}

check_image() {
  local container
  container=$(buildah from scratch)
  buildah add -q "$container" "$base" /
  buildah commit -q --rm "$container" bare-debian
  buildah bud --format docker --pull-never --build-arg BASE=bare-debian -t cans "$work/src"
  container=$(buildah from --pull-never cans)
  buildah run -v "$work/src/$update:/update.npy:ro" "$container" sh -ec '
    test "$(id -u)" != 0
    if command -v cc || command -v g++; then exit 1; fi
    cansd --listen=127.0.0.1:50051 --metrics-listen=127.0.0.1:9464 --exit-with-parent &
    cans info --retry-for=30s
    cans orthogonalize /update.npy --out /tmp/out.npy
    kill $! && wait $!'
}

check_demo() {
  new_root demo
  in_root demo ./run\ demo
}

check_deb() {
  new_root deb
  cp build/cans_*.deb "$work/deb/src/"
  in_root deb "apt-get update -qq; DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends ./cans_*.deb >/dev/null
    cansd --version; cans orthogonalize $update --out /tmp/out.npy"
}

check_wheel() {
  new_root wheel
  /usr/bin/python3 -m venv "$work/pip"
  "$work/pip/bin/pip" install -q --target "$work/wheel/packages" build/*.whl
  in_root wheel "apt-get update -qq; DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends python3 >/dev/null
    PYTHONPATH=/packages python3 -c '
import numpy as np, cans_client
u = cans_client.Client().orthogonalize(np.load(\"$update\").astype(float))
assert abs(np.linalg.svd(u, compute_uv=False) - 1).max() < 1e-9'"
}

[[ $# -gt 0 ]] || set -- image demo deb wheel
for check in "$@"; do
  "check_$check"
  echo "$check: passed"
done
