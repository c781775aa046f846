find_package(OpenSSL REQUIRED)
find_package(prometheus-cpp CONFIG REQUIRED)
find_package(spdlog CONFIG REQUIRED)

# Has no gRPC in it, so that it can run under ThreadSanitizer.
add_library(cans_scheduling STATIC batch_queue.cc batcher.cc memory_budget.cc)
target_link_libraries(cans_scheduling PUBLIC cans_core)

add_library(cans_server STATIC
  admission.cc assembler.cc devices.cc log.cc metrics.cc pipeline.cc security.cc server.cc
  service.cc stream_session.cc watchdog.cc)
target_link_libraries(cans_server PUBLIC cans_scheduling cans_proto
  PRIVATE gRPC::grpc++_reflection nlohmann_json::nlohmann_json OpenSSL::SSL prometheus-cpp::pull spdlog::spdlog)

add_executable(cansd flags.cc main.cc)
target_link_libraries(cansd PRIVATE cans_allocator cans_server CLI11::CLI11)
set_source_files_properties(flags.cc PROPERTIES COMPILE_OPTIONS -O0)
