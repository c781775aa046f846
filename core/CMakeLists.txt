# The value types and the system calls, which the engine and the client share.
add_library(cans_base STATIC base/linux.cc base/tensor.cc)
# The kernel's tcp_info has more fields than the C library's, and the two cannot meet.
set_source_files_properties(base/linux.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_include_directories(cans_base PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_compile_features(cans_base PUBLIC cxx_std_20)
target_link_libraries(cans_base PUBLIC absl::statusor absl::strings absl::time Threads::Threads)

set(kernels backend/cpu/kernels_portable.cc)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2 -mavx2 -mfma)
  set(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl)
  set(avx512_bf16 ${avx512} -mavx512bf16)
  foreach(isa avx2 avx512 avx512_bf16)
    list(APPEND kernels backend/cpu/kernels_${isa}.cc)
    set_property(SOURCE backend/cpu/kernels_${isa}.cc PROPERTY COMPILE_OPTIONS ${${isa}})
  endforeach()
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  list(APPEND kernels backend/cpu/kernels_neon.cc)
endif()
if(CANS_SANITIZE)
  set(kernel_options -O1)
else()
  set(kernel_options -O3)
endif()
set_property(SOURCE ${kernels} APPEND PROPERTY COMPILE_OPTIONS ${kernel_options} -ffp-contract=fast -fno-math-errno)

add_library(cans_core STATIC
  engine.cc
  base/buffer_pool.cc base/machine.cc base/sample.cc
  schedule/cache.cc schedule/circuit.cc schedule/composition.cc schedule/cost.cc schedule/fastest.cc
  schedule/polar_switch.cc schedule/presets.cc schedule/query.cc schedule/rational.cc
  schedule/rational_search.cc schedule/remez.cc
  polar/blocks.cc polar/circuit_executor.cc polar/complete.cc polar/converge.cc polar/exact_policy.cc
  polar/execute.cc polar/gram_form.cc polar/in_lanes.cc polar/in_workspaces.cc polar/integers.cc
  polar/outcome.cc polar/placement.cc polar/plan.cc polar/report.cc polar/run_tensor.cc
  polar/self_test.cc polar/throughput.cc
  backend/cpu/cpu_backend.cc backend/cpu/cpu_workspace.cc backend/cpu/geometry.cc
  backend/cpu/integer_workspace.cc backend/cpu/isa.cc backend/cpu/lineup.cc
  backend/cpu/thread_pool.cc ${kernels}
  backend/cuda/loader.cc)
add_library(cans::core ALIAS cans_core)
target_link_libraries(cans_core PUBLIC cans_base
  PRIVATE absl::str_format ${CMAKE_DL_LIBS} $<BUILD_INTERFACE:Eigen3::Eigen>)

if(CANS_CUDA_USABLE)
  add_subdirectory(backend/cuda)
endif()
