add_library(cans_files STATIC
  files/descriptor.cc files/input.cc files/npy.cc files/output.cc files/safetensors.cc
  files/tensor_file.cc)
target_link_libraries(cans_files PUBLIC cans_base PRIVATE nlohmann_json::nlohmann_json)

add_executable(cans
  arguments.cc endpoint.cc main.cc print.cc progress.cc tasks.cc transform.cc
  bench/bench.cc bench/load.cc bench/recorder.cc bench/workload.cc)
target_link_libraries(cans PRIVATE
  cans_allocator cans_client cans_files cans_server absl::str_format CLI11::CLI11 nlohmann_json::nlohmann_json)
set_source_files_properties(arguments.cc print.cc bench/bench.cc PROPERTIES COMPILE_OPTIONS -O0)
