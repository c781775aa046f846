# Package installation and CMake configuration, for ./run. Downloads go to a cache outside the tree.

CACHE=${CANS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/cans}
VENV=$CACHE/venv
mkdir -p "$CACHE"

BUILD_PACKAGES=(
  ccache cmake g++ ninja-build pkg-config
  libabsl-dev libcli11-dev libeigen3-dev libgoogle-perftools-dev libgrpc++-dev libprotobuf-dev
  libspdlog-dev libssl-dev libtomlplusplus-dev nlohmann-json3-dev protobuf-compiler
  protobuf-compiler-grpc prometheus-cpp-dev libcivetweb-dev libcurl4-openssl-dev zlib1g-dev
)
TEST_PACKAGES=(git libdnnl-dev libgmock-dev libgtest-dev ocl-icd-opencl-dev openssl python3-dev time)
GO_PACKAGES=(golang-go golang-google-grpc-dev golang-google-protobuf-dev protoc-gen-go protoc-gen-go-grpc)

# The environment of environment.yml has all of those, and a Python.
in_conda() { [[ -n ${CONDA_PREFIX:-} && -d $CONDA_PREFIX/include/grpcpp ]]; }
PYTHON=/usr/bin/python3
if in_conda; then
  PYTHON=$CONDA_PREFIX/bin/python3 VENV=$CACHE/venv-conda
fi

as_root() {
  if [[ $EUID == 0 ]]; then
    "$@"
  elif ! command -v sudo >/dev/null; then
    echo "This needs root, and there is no sudo. A conda environment needs neither:" >&2
    echo "  conda env create -f environment.yml && conda activate cans" >&2
    exit 1
  else
    echo "Running through sudo: $*" >&2
    sudo "$@"
  fi
}

install_packages() {
  in_conda && return
  if ! command -v apt-get >/dev/null; then
    echo "No apt-get here. Going on as if these were installed: $*" >&2
    echo "If they are not, use the conda environment of environment.yml." >&2
    return
  fi
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
  done
  [[ ${#missing[@]} == 0 ]] && return
  echo "Installing: ${missing[*]}" >&2
  as_root apt-get update -qq >&2 || echo "Some package lists did not update. Trying those that did." >&2
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2
}

install_python() {
  if ! cmp -s requirements-dev.txt "$VENV/installed.txt"; then
    install_packages ca-certificates python3-venv
    echo "Installing the Python packages into $VENV. PyTorch is several gigabytes." >&2
    [[ -x $VENV/bin/pip ]] || "$PYTHON" -m venv "$VENV"
    "$VENV/bin/pip" install -q --no-compile -r requirements-dev.txt >&2
    cp requirements-dev.txt "$VENV/installed.txt"
  fi
  export PATH=$VENV/bin:$PATH PYTHONPATH=$PWD/client/python/src:$PWD/tests
  # The tests start many processes, and each would otherwise compile PyTorch's source again.
  export PYTHONPYCACHEPREFIX=$CACHE/bytecode
  unset PYTHONDONTWRITEBYTECODE
}

conda_manager() {
  command -v micromamba || command -v mamba || command -v conda || {
    echo "This needs packages from conda-forge. Install micromamba or conda." >&2
    return 1
  }
}

# What a cluster's GPU node has: an old glibc, and a Python with PyTorch. bwrap hides all the rest.
install_node() {
  export NODE_PYTHON=$CACHE/node
  [[ -f $NODE_PYTHON/installed.txt ]] && return
  "$(conda_manager)" create -q -y -p "$NODE_PYTHON" --override-channels -c conda-forge \
    bubblewrap libstdcxx pip python=3.12 sysroot_linux-64=2.28 >&2
  "$NODE_PYTHON/bin/python" -m pip install -q --no-compile grpcio numpy protobuf 'torch==2.11.*' >&2
  touch "$NODE_PYTHON/installed.txt"
}

# Runs a command in the environment of environment.yml. If need be, it makes one in the cache.
with_conda() {
  if in_conda; then
    "$@"
    return
  fi
  local root=$CACHE/conda manager
  manager=$(conda_manager)
  if ! cmp -s environment.yml "$root/installed.txt"; then
    rm -rf --one-file-system "$root"
    "$manager" env create -q -y -p "$root" -f environment.yml >&2
    cp environment.yml "$root/installed.txt"
  fi
  "$manager" run -p "$root" "$@"
}

# A Python environment of its own, by its name, its interpreter and its packages.
install_environment() {
  local root=$CACHE/$1 python=$2
  shift 2
  [[ $(cat "$root/installed.txt" 2>/dev/null) == "$*" ]] && return
  echo "Installing into $root: $*" >&2
  [[ -x $root/bin/pip ]] || "$python" -m venv "$root"
  "$root/bin/pip" install -q --no-compile "$@" >&2
  echo "$*" >"$root/installed.txt"
}

# These are unpacked and not installed, because installing them would start their services.
install_proxies() {
  local root=$CACHE/proxies packages=(caddy haproxy nginx tinyproxy-bin) libraries each
  export PATH=$root/usr/bin:$root/usr/sbin:$PATH
  apt-cache show haproxy >/dev/null 2>&1 || as_root apt-get update -qq || true
  mapfile -t libraries < <(apt-cache depends "${packages[@]}" | sed -n 's/^ *Depends: \(lib.*\)/\1/p')
  install_packages "${libraries[@]}"
  [[ -x $root/usr/bin/tinyproxy ]] && return
  mkdir -p "$root"
  (
    cd "$root"
    apt-get download -qq "${packages[@]}"
    for each in *.deb; do dpkg-deb -x "$each" .; done
  )
}

# A root of this distribution, with systemd and what the package at $1 depends on.
make_systemd_root() {
  [[ $EUID == 0 ]] || return 0
  install_packages debootstrap systemd-container
  local root=$CACHE/systemd needed
  needed=$(dpkg-deb -f "$1" Depends)
  if [[ $(cat "$root/installed.txt" 2>/dev/null) != "$needed" ]]; then
    rm -rf --one-file-system "$root"
    debootstrap --variant=minbase --include=systemd,dbus,procps \
      "$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" "$root" >/dev/null || return 0
    chroot "$root" env DEBIAN_FRONTEND=noninteractive sh -c \
      'apt-get update -qq && apt-get satisfy -qq -y --no-install-recommends "$0"' "$needed" >/dev/null || return 0
    echo "$needed" >"$root/installed.txt"
  fi
  export SYSTEMD_ROOT=$root
}

install_api_server() {
  local root=$CACHE/kubernetes
  export PATH=$PATH:$root/bin
  if ! command -v kube-apiserver >/dev/null && command -v micromamba >/dev/null; then
    micromamba create -q -y -p "$root" -c conda-forge etcd kubernetes-server >&2 || true
  fi
}

# Debian has none. Without conda, its test is skipped.
install_grpcurl() {
  local root=$CACHE/grpcurl manager
  export PATH=$PATH:$root/bin
  command -v grpcurl >/dev/null && return
  manager=$(conda_manager 2>/dev/null) || return 0
  "$manager" create -q -y -p "$root" --override-channels -c conda-forge grpcurl >&2
}

# Unpacked, like the proxies.
install_prometheus() {
  local root=$CACHE/prometheus
  export PATH=$root/usr/bin:$PATH
  [[ -x $root/usr/bin/promtool ]] && return
  command -v apt-get >/dev/null || return 0
  mkdir -p "$root"
  apt-cache show prometheus >/dev/null 2>&1 || as_root apt-get update -qq || true
  (
    cd "$root"
    apt-get download -qq prometheus
    dpkg-deb -x prometheus_*.deb .
    [[ -x usr/bin/promtool ]] || { apt-get download -qq promtool && dpkg-deb -x promtool_*.deb .; }
  )
}

# For builds that link Abseil statically. The distribution's mirror has the pinned source, and is often
# all that a build machine can reach. Without it, CMake downloads the archive from Abseil's own site.
find_abseil_archive() {
  [[ -n ${CANS_ABSEIL_ARCHIVE:-} ]] && return
  local name package
  name=abseil_$(sed -n 's/^set(cans_abseil \(.*\))$/\1/p' cmake/Abseil.cmake).orig.tar.gz
  if [[ ! -f $CACHE/$name ]]; then
    package=$(cd "$CACHE" && apt-get download --print-uris libabsl-dev | cut -d "'" -f 2) || return 0
    /usr/lib/apt/apt-helper -qq -o APT::Sandbox::User="$(id -un)" download-file "${package%/*}/$name" "$CACHE/$name.part" >&2 || return 0
    mv "$CACHE/$name.part" "$CACHE/$name"
  fi
  export CANS_ABSEIL_ARCHIVE=$CACHE/$name
}

# A unity build parses gRPC's headers once for each target, which halves the time.
configure() {
  local folder=$1
  shift
  if [[ ! -f $folder/build.ninja ]]; then
    set -- -G Ninja -DCMAKE_CXX_COMPILER_LAUNCHER=ccache -DCMAKE_UNITY_BUILD=ON \
      -DCMAKE_UNITY_BUILD_BATCH_SIZE=0 -DCANS_BUILD_TESTS=OFF "$@"
  fi
  cmake -S . -B "$folder" --log-level=WARNING "$@" >/dev/null
}

# Lets checkouts in different folders share compiled objects.
export CCACHE_DIR=${CCACHE_DIR:-$CACHE/ccache} CCACHE_BASEDIR=$PWD CCACHE_NOHASHDIR=1
