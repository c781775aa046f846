// All that differs between versions of gRPC. 1.51 and 1.83 are tested. Header only.
#pragma once

#include <grpcpp/security/server_credentials.h>
#include <grpcpp/support/channel_arguments.h>
#include <grpcpp/version_info.h>

#include <string>

#include "absl/strings/match.h"

#if GRPC_CPP_VERSION_MINOR >= 65
#include "absl/log/globals.h"
#include "absl/log/initialize.h"
#include "absl/log/log_sink.h"
#include "absl/log/log_sink_registry.h"
#else
#include <grpc/support/log.h>
#endif

namespace cans::wire {

// Later versions have a second limit, for every ping. Earlier ones ignore it.
inline void SetPingTimeout(grpc::ChannelArguments& arguments, int milliseconds) {
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, milliseconds);
  arguments.SetInt("grpc.http2.ping_timeout_ms", milliseconds);
}

inline bool SaysPingWasUnanswered(absl::string_view error) {
  return absl::StrContains(error, "keepalive watchdog timeout") ||
         absl::StrContains(error, "keepalive timeout") || absl::StrContains(error, "ping timeout");
}

using GrpcLog = void (*)(bool is_error, const std::string& message);

#if GRPC_CPP_VERSION_MINOR >= 65

// For credentials that add their port themselves.
struct OwnServerCredentials : grpc::ServerCredentials {
  OwnServerCredentials() : ServerCredentials(nullptr) {}
};

// Call once. gRPC's messages then go to `kLog` alone.
template <GrpcLog kLog>
void TakeGrpcLog() {
  struct Sink final : absl::LogSink {
    void Send(const absl::LogEntry& entry) override {
      kLog(entry.log_severity() >= absl::LogSeverity::kError, std::string(entry.text_message()));
    }
  };
  absl::InitializeLog();
  absl::SetStderrThreshold(absl::LogSeverityAtLeast::kFatal);
  absl::AddLogSink(new Sink);  // Never freed: gRPC's threads may log while the process exits.
}

#else

using OwnServerCredentials = grpc::ServerCredentials;

template <GrpcLog kLog>
void TakeGrpcLog() {
  gpr_set_log_function([](gpr_log_func_args* record) {
    kLog(record->severity == GPR_LOG_SEVERITY_ERROR, record->message);
  });
}

#endif

}  // namespace cans::wire
