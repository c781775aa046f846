#!/usr/bin/env bash
# Usage: scripts/fetch-cublas.sh FOLDER
# Puts a cuBLAS that has the fixes of core/backend/cuda/cublas_bugs.cc into FOLDER, with NVIDIA's
# licence. A plug-in that is installed there, and was built with CUDA 13, then loads it.
set -euo pipefail
folder=$(realpath -m "${1:?give the folder of libcans_cuda.so}")
cd "$(dirname "$(readlink -f "$0")")/.."
source scripts/setup.sh
install_packages ca-certificates python3-venv

work=$(mktemp -d "$CACHE/cublas.XXXXXX")
trap 'rm -rf "$work"' EXIT
/usr/bin/python3 -m venv "$work/pip"
"$work/pip/bin/pip" install -q --target "$work/files" nvidia-cublas==13.8.2.12
mkdir -p "$folder"
# It opens NVRTC, which came with it, to compile some of its kernels.
cp "$work"/files/nvidia/cu13/lib/{libcublasLt.so.13,libnvrtc.so.13,libnvrtc-builtins.so.*} "$folder"
find "$work"/files/nvidia_cublas-* -iname 'license*' -type f -exec cp {} "$folder/cublas-license.txt" \;
