if(CMAKE_CROSSCOMPILING)  # The distribution has GoogleTest's source, and builds it for the host alone.
  block()
    set(CMAKE_UNITY_BUILD OFF)
    add_subdirectory(/usr/src/googletest googletest EXCLUDE_FROM_ALL SYSTEM)
  endblock()
else()
  find_package(GTest CONFIG REQUIRED)
endif()

# Tests are built without optimization, which halves the build. What they call is optimized.
function(cans_test name)
  add_executable(${name} ${ARGN})
  target_compile_options(${name} PRIVATE -O0)
  target_link_libraries(${name} PRIVATE cans_core GTest::gmock_main)
endfunction()

add_library(cans_reference STATIC ../support/reference.cc ../support/strain.cc)
target_link_libraries(cans_reference PRIVATE cans_core Eigen3::Eigen)
target_compile_definitions(cans_reference PUBLIC CANS_TEST_DATA="${PROJECT_SOURCE_DIR}/tests/data")

cans_test(core_test
  accuracy_test.cc cases_test.cc circuit_test.cc conformance_test.cc
  cpu_test.cc decomposition_test.cc integers_test.cc machine_test.cc policy_test.cc promise_test.cc
  schedule_test.cc shortcuts_test.cc ../support/backend_test.cc ../support/emulated_kernels.cc
  ../support/vnni_trap.cc)
target_link_libraries(core_test PRIVATE cans_reference Eigen3::Eigen)
set_source_files_properties(../support/emulated_kernels.cc PROPERTIES COMPILE_OPTIONS "-O1;-Wno-psabi")
add_test(NAME core COMMAND core_test --gtest_filter=-*/cuda_* --gtest_brief=1)
# The two longest are left to the simulator that truncates its sums, which is the harder one.
set(left_out_on_sim -*.HoldsAtBothEndsForEveryMethod/*:*.RetractionsDoNotDrift/*)
foreach(device sim truncating gpu)
  add_test(NAME core_cuda_${device}
           COMMAND core_test --gtest_filter=*/cuda_${device}${left_out_on_${device}})
  set_tests_properties(core_cuda_${device} PROPERTIES
    LABELS cuda SKIP_REGULAR_EXPRESSION "not run on cuda")
endforeach()
