find_package(GTest CONFIG REQUIRED)

# Tests are built without optimization, which halves the build. What they call is optimized.
function(cans_test name)
  add_executable(${name} ${ARGN})
  target_compile_options(${name} PRIVATE -O0)
  target_link_libraries(${name} PRIVATE cans_core GTest::gmock_main)
endfunction()

add_library(cans_reference STATIC support/reference.cc)
target_link_libraries(cans_reference PRIVATE cans_core Eigen3::Eigen)
target_compile_definitions(cans_reference PUBLIC CANS_TEST_DATA="${CMAKE_CURRENT_SOURCE_DIR}/data")

cans_test(core_test
  core/accuracy_test.cc core/cases_test.cc core/circuit_test.cc core/conformance_test.cc
  core/cpu_test.cc core/machine_test.cc core/policy_test.cc core/promise_test.cc core/schedule_test.cc
  core/shortcuts_test.cc support/backend_test.cc support/emulated_kernels.cc)
target_link_libraries(core_test PRIVATE cans_reference Eigen3::Eigen)
target_compile_definitions(core_test PRIVATE
  CANS_SIM_PLUGIN="${CMAKE_CURRENT_BINARY_DIR}/cuda_sim/libcans_cuda_sim.so")
set_source_files_properties(support/emulated_kernels.cc PROPERTIES COMPILE_OPTIONS "-O1;-Wno-psabi")
add_test(NAME core COMMAND core_test --gtest_filter=-*/cuda_* --gtest_brief=1)
foreach(device sim truncating gpu)
  add_test(NAME core_cuda_${device} COMMAND core_test --gtest_filter=*/cuda_${device})
  set_tests_properties(core_cuda_${device} PROPERTIES
    LABELS cuda SKIP_REGULAR_EXPRESSION "not run on cuda")
endforeach()

cans_test(scheduling_test core/cache_test.cc server/scheduling_test.cc)
target_link_libraries(scheduling_test PRIVATE cans_scheduling)
add_test(NAME scheduling COMMAND scheduling_test)

cans_test(client_test client/client_test.cc)
target_link_libraries(client_test PRIVATE cans_client cans_server)
add_test(NAME client COMMAND client_test)

add_executable(relay support/relay.cc)
target_link_libraries(relay PRIVATE Threads::Threads)

set(CANS_PYTHON python3 CACHE STRING "A Python that has the packages of requirements-dev.txt")
function(cans_pytest name)
  add_test(NAME ${name} COMMAND ${CANS_PYTHON} -m pytest -q ${ARGN} WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
  set_tests_properties(${name} PROPERTIES ENVIRONMENT CANS_BUILD=${PROJECT_BINARY_DIR})
endfunction()
cans_pytest(end_to_end tests/e2e -m "not cuda")
cans_pytest(end_to_end_cuda tests/e2e -m cuda)
set_tests_properties(end_to_end_cuda PROPERTIES LABELS cuda)
cans_pytest(python tests/python -m "not slow")
cans_pytest(release tests/release -m "not slow")

if(CANS_CUDA_USABLE)
  add_subdirectory(cuda_sim)
endif()
add_subdirectory(bench)
add_subdirectory(fuzz EXCLUDE_FROM_ALL)
add_custom_target(benchmarks DEPENDS cans_bench relay $<TARGET_NAME_IF_EXISTS:cans_cuda_sim>)
