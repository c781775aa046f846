// Everything that configures a server. The table in settings/ describes each field for operators.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "absl/time/time.h"

namespace cans::server {

inline constexpr int kMaxJobsPerStream = 1024;
inline constexpr int kMaxUploadsPerStream = 64;

struct Options {
  std::string listen = "127.0.0.1:50051";         // Empty: in process only.
  std::string metrics_listen = "127.0.0.1:9464";  // "off": no endpoint.
  std::string health_listen;                      // Empty: health is served on `listen` alone.

  std::string backend = "auto";
  int threads = 0;  // Zero: all available cores.
  std::string cpu_isa = "auto";
  std::vector<int> devices;  // Empty: all.
  size_t device_memory = 0;  // Zero: 80% of what is free.
  std::string cuda_plugin;   // Empty: the installed one.

  size_t memory_budget = size_t{8} << 30;
  size_t max_batch_bytes = 0;  // Zero: chosen for the backend.
  absl::Duration max_batch_delay;
  int max_streams = 256;
  absl::Duration admission_timeout = absl::Seconds(10);
  absl::Duration stall_timeout = absl::Seconds(30);
  absl::Duration shutdown_timeout = absl::Seconds(25);
  absl::Duration max_connection_age = absl::Minutes(5);

  std::string tls_cert;
  std::string tls_key;
  std::string tls_client_ca;
  std::string token_file;
  bool insecure = false;
};

}  // namespace cans::server
