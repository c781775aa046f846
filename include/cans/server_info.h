// What a server says of itself. The fields are those of GetServerInfoResponse in the proto.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace cans {

struct ServerInfo {
  struct Limits {
    uint64_t memory_budget_bytes = 0;
    uint64_t max_message_bytes = 0;
    int max_rank = 0;
    int max_steps = 0;
    int max_degree = 0;
    int max_streams = 0;
    int max_jobs_per_stream = 0;
    int max_uploads_per_stream = 0;
    double stall_timeout_seconds = 0;
  };

  struct Load {
    int open_streams = 0;
    uint64_t waiting_jobs = 0;
    uint64_t memory_reserved_bytes = 0;
    uint64_t memory_resident_bytes = 0;
    std::vector<double> devices_busy;
  };

  std::string version;
  std::string backend;
  std::vector<std::string> devices;
  Limits limits;
  std::vector<std::string> warnings;
  std::optional<Load> load;  // A server older than 2.0.0 gives none.
};

}  // namespace cans
