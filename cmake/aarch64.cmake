# Cross-compiles for 64-bit ARM with Debian's g++-aarch64-linux-gnu, or with Clang and its libraries.
set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR aarch64)
set(CMAKE_C_COMPILER aarch64-linux-gnu-gcc)
set(CMAKE_CXX_COMPILER_TARGET aarch64-linux-gnu)
