# Settings that every target shares, and the libraries' dependencies.

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
include(GNUInstallDirs)

if(CMAKE_CXX_BYTE_ORDER STREQUAL "BIG_ENDIAN")
  message(FATAL_ERROR "CANS needs a little-endian machine: tensors are sent as they lie in memory")
endif()

add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-missing-field-initializers>")
add_compile_definitions(CANS_VERSION="${PROJECT_VERSION}")
include_directories(${PROJECT_SOURCE_DIR})
if(CANS_SANITIZE)
  # Unoptimized, these builds take a third of the time. The kernels keep their own -O flag.
  set(CMAKE_CXX_FLAGS_RELEASE "-O0 -g1 -DNDEBUG")
  if(CANS_SANITIZE MATCHES fuzzer)
    set(CMAKE_CXX_FLAGS_RELEASE "-O1 -g1 -DNDEBUG")
  endif()
  add_compile_options(-fsanitize=${CANS_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${CANS_SANITIZE})
endif()

find_package(Threads REQUIRED)
find_package(absl CONFIG REQUIRED)
find_package(Eigen3 3.4 CONFIG REQUIRED)
find_package(Protobuf MODULE REQUIRED)
find_package(gRPC CONFIG REQUIRED)

if(CANS_CUDA)
  find_package(CUDAToolkit QUIET)
endif()

if(CANS_BUILD_PROGRAMS)
  find_package(CLI11 CONFIG REQUIRED)
  find_package(nlohmann_json CONFIG REQUIRED)
  # glibc returns gRPC's large buffers to the kernel, and the page faults cost 80% of the throughput.
  add_library(cans_allocator INTERFACE)
  if(NOT CANS_SANITIZE)
    find_library(CANS_TCMALLOC tcmalloc_minimal REQUIRED)
    target_link_libraries(cans_allocator INTERFACE
      -Wl,--push-state,--no-as-needed ${CANS_TCMALLOC} -Wl,--pop-state)
  endif()
endif()
