find_package(OpenSSL REQUIRED)
find_package(prometheus-cpp CONFIG REQUIRED)
find_package(spdlog CONFIG REQUIRED)

# Has no gRPC in it, so that it can run under ThreadSanitizer.
add_library(cans_scheduling STATIC batch_queue.cc batcher.cc failure_log.cc memory_budget.cc spill.cc)
target_link_libraries(cans_scheduling PUBLIC cans_core)

# Nor has this, so that it is quick to fuzz.
add_library(cans_settings STATIC settings/config_file.cc settings/table.cc settings/values.cc)
target_link_libraries(cans_settings PUBLIC cans_base PRIVATE absl::str_format)
target_compile_options(cans_settings PRIVATE -O0)
find_path(CANS_TOML_INCLUDE toml++/toml.h REQUIRED)
target_include_directories(cans_settings SYSTEM PRIVATE ${CANS_TOML_INCLUDE})

set(health ${PROJECT_BINARY_DIR}/generated/server/health.pb)
add_custom_command(OUTPUT ${health}.cc ${health}.h DEPENDS health.proto
  COMMAND protobuf::protoc -I ${PROJECT_SOURCE_DIR} --cpp_out ${PROJECT_BINARY_DIR}/generated server/health.proto)
set_source_files_properties(${health}.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
add_custom_target(cans_generated DEPENDS ${health}.h cans_proto)

add_library(cans_server STATIC ${health}.cc
  admission.cc assembler.cc devices.cc heap.cc log.cc metrics.cc pipeline.cc security.cc server.cc
  service.cc sockets.cc stream_session.cc tls.cc watchdog.cc)
target_link_libraries(cans_server PUBLIC cans_scheduling cans_proto cans_settings
  PRIVATE gRPC::grpc++_reflection nlohmann_json::nlohmann_json OpenSSL::SSL prometheus-cpp::pull spdlog::spdlog
          $<TARGET_NAME_IF_EXISTS:absl::log_initialize> $<TARGET_NAME_IF_EXISTS:absl::log_sink_registry>)

add_dependencies(cans_server cans_generated)

add_executable(cansd main.cc supervisor.cc settings/environment.cc settings/flags.cc)
target_link_libraries(cansd PRIVATE cans_allocator cans_server CLI11::CLI11)
target_compile_options(cansd PRIVATE -O0)
