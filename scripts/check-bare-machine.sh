#!/usr/bin/env bash
# Checks the last commit on bare Debian 12 roots. Needs root, and no container engine or registry.
#   image  builds the CPU image with buildah, and has its server answer a request
#   demo   runs ./run demo from a clone
#   deb    installs build/cans_*.deb, from ./run package, and orthogonalizes a file
#   wheel  installs build/cans_client-*.whl, from the same with Debian's Python, beside nothing but Python, and does likewise
#   user   as a user without root, beside only g++ and Python, runs the README's install line and its
#          example, from the folder and from a git URL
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
  "$work/pip/bin/pip" install -q --target "$work/wheel/packages" build/cans_client-*.whl
  in_root wheel "apt-get update -qq; DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends python3 >/dev/null
    PYTHONPATH=/packages python3 -c '
import numpy as np, cans_client
u = cans_client.Client().orthogonalize(np.load(\"$update\").astype(float))
assert abs(np.linalg.svd(u, compute_uv=False) - 1).max() < 1e-9'"
}

check_user() {
  new_root user
  find_abseil_archive
  local root=$work/user name settings=()
  # Any way to PyPI that this machine has.
  for name in $(compgen -e | grep -E '^(PIP_(INDEX_URL|TRUSTED_HOST)|HTTPS?_PROXY)$'); do
    settings+=("$name=${!name}")
  done
  cp /etc/ssl/certs/ca-certificates.crt "$root/authorities.crt"
  [[ -z ${CANS_ABSEIL_ARCHIVE:-} ]] || install -m 644 "$CANS_ABSEIL_ARCHIVE" "$root/abseil.tar.gz"
  awk '/^```/ { inside = $0 == "```python" && !seen++; next } inside' README.md >"$root/example.py"
  grep -m 1 '^pip install' README.md >"$root/install.sh"
  in_root user "apt-get update -qq; export DEBIAN_FRONTEND=noninteractive
    apt-get install -qq -y --no-install-recommends g++ python3-dev python3-venv >/dev/null
    useradd -m user; chown -R user /src"
  as_user() {
    in_root user "runuser -u user -- env ${settings[*]} PIP_CERT=/authorities.crt PIP_QUIET=1 \
      ${CANS_ABSEIL_ARCHIVE:+CANS_ABSEIL_ARCHIVE=/abseil.tar.gz} sh -ec '$1'"
  }
  as_user "python3 -m venv ~/env; . ~/env/bin/activate; . /install.sh; cd; python /example.py"
  in_root user "apt-get install -qq -y --no-install-recommends git >/dev/null"
  as_user ". ~/env/bin/activate; cd; pip uninstall -y cans-client
    pip install \"cans-client[torch] @ git+file://localhost/src\"; python /example.py"
}

[[ $# -gt 0 ]] || set -- image demo deb wheel user
for check in "$@"; do
  "check_$check"
  echo "$check: passed"
done
