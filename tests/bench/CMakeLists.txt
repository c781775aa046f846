# The native side of the benchmarks, as C functions that Python times beside its own peers.
find_library(CANS_DNNL dnnl REQUIRED)
add_library(cans_bench MODULE EXCLUDE_FROM_ALL
  decomposition.cc engine.cc inverse.cc onednn.cc peak.cc scaling.cc trace.cc wire.cc)
target_link_libraries(cans_bench PRIVATE cans_client cans_proto cans_scheduling Eigen3::Eigen ${CANS_DNNL})
set_source_files_properties(peak.cc PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)
