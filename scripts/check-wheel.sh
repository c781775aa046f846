#!/usr/bin/env bash
# Installs build/*-abi3-*.whl, from ./run package, for each Python that is named, and runs the main
# job beside PyTorch, grpcio and pyarrow, imported before the package and after it.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
source scripts/setup.sh
[[ $# -gt 0 ]] || { echo "Usage: $0 PYTHON..." >&2 && exit 2; }
unset PYTHONPATH

for python in "$@"; do
  env=$CACHE/wheel-$("$python" -c 'import sys; print(sys.implementation.cache_tag)')
  [[ -x $env/bin/pip ]] || "$python" -m venv "$env"
  "$env/bin/pip" install -q --no-compile torch grpcio pyarrow build/*-abi3-*.whl
  "$env/bin/pip" install -q --no-deps --force-reinstall build/*-abi3-*.whl
  "$env/bin/python" tests/release/wheel_smoke.py cans_client pyarrow.flight grpc torch
  "$env/bin/python" tests/release/wheel_smoke.py torch grpc pyarrow.flight cans_client
done
