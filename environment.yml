# All that ./run needs, for a machine where you have no root:
#   conda env create -f environment.yml && conda activate cans
name: cans
channels: [conda-forge, nodefaults]
dependencies:
  # To build.
  - c-compiler
  - cxx-compiler
  - ccache
  - cmake
  - ninja
  - pkg-config
  - sysroot_linux-64=2.28  # The oldest glibc of CUDA 13 and PyTorch.
  - cli11
  - eigen
  - gperftools
  - libabseil
  - libgrpc
  - libprotobuf
  - nlohmann_json
  - openssl
  - prometheus-cpp
  - spdlog
  - tomlplusplus
  - zlib
  # For the demo and the tests.
  - git
  - gmock
  - gtest
  - numpy
  - onednn
  - pip
  - python=3.12
  - time
