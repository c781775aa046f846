# The tests that need more than the engine. Those of the engine alone are in core.

find_package(GTest CONFIG REQUIRED)

cans_test(scheduling_test core/cache_test.cc core/pool_test.cc server/scheduling_test.cc server/spill_test.cc
  server/visibility_test.cc)
target_link_libraries(scheduling_test PRIVATE cans_scheduling)
add_test(NAME scheduling COMMAND scheduling_test)

cans_test(stream_test server/stream_test.cc)
target_link_libraries(stream_test PRIVATE cans_server)
add_test(NAME stream COMMAND stream_test)

cans_test(client_test client/client_test.cc client/eigen_test.cc)
target_link_libraries(client_test PRIVATE cans_client cans_server Eigen3::Eigen)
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
cans_pytest(kernels tests/kernels -m "not slow")  # Apart, since Triton is either interpreted or compiled.
set_tests_properties(kernels PROPERTIES LABELS cuda)
cans_pytest(network tests/network -m "not slow")
cans_pytest(python tests/python -m "not slow")
cans_pytest(release tests/release -m "not slow")
# The longest start first.
set_tests_properties(python release end_to_end PROPERTIES COST 1000)

if(CANS_CUDA_USABLE)
  add_subdirectory(cuda_sim)
endif()
add_subdirectory(bench)
add_subdirectory(fuzz EXCLUDE_FROM_ALL)
add_custom_target(benchmarks DEPENDS cans_bench relay $<TARGET_NAME_IF_EXISTS:cans_cuda_sim>)
