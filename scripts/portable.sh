#!/usr/bin/env bash
# Usage: scripts/portable.sh wheel|kit
# Builds what must run on any cluster, with conda's libraries and its old glibc. ./run calls it.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
source scripts/setup.sh
folder=build/portable
install_environment packing "$PYTHON" auditwheel build patchelf wheel
export PATH=$CACHE/packing/bin:$PATH

configure $folder -DCANS_BUILD_TESTS=ON
cmake --build $folder --target programs
rm -f build/cans_server-*.whl
python scripts/bundle.py wheel $folder build
[[ $1 == kit ]] || exit 0

if [[ ! -f $folder/lib/cans/libcans_cuda.so ]]; then
  echo "The kit needs the CUDA plug-in, and so a CUDA toolkit with nvcc on PATH." >&2
  exit 1
fi
cmake --build $folder --target core_test cans_cuda_sim
kit=$folder/cans-gpu-kit
rm -rf $kit $folder/client
mkdir -p $kit/wheels
python scripts/bundle.py tests $folder $kit/native

find_abseil_archive
LDFLAGS="-static-libstdc++ -static-libgcc" CMAKE_CXX_COMPILER_LAUNCHER=ccache \
  python -m build -w -o $folder/client -C build-dir=$folder/extension \
  -C cmake.define.CMAKE_DISABLE_FIND_PACKAGE_absl=ON . >&2
auditwheel repair -w $kit/wheels $folder/client/*.whl
pip download -q -d $kit/wheels --only-binary :all: allpairspy hpack pytest pytest-timeout
cp build/cans_server-*.whl $kit/wheels

cp tests/gpu_kit/run.py $kit/run
cp --parents pyproject.toml tests/conftest.py tests/{generated,gpu,kernels,structured,support}/*.py tests/data/momentum/* \
  tests/e2e/test_{accuracy,protocol}.py tests/bench/{gpu*,rivals,stopwatch}.py $kit
tar -C $folder -czf build/cans-gpu-kit.tar.gz cans-gpu-kit
du -h build/cans-gpu-kit.tar.gz
