// What the ways in which a call can end mean for its job.
#pragma once

#include <grpcpp/client_context.h>

#include "absl/status/status.h"

namespace cans::client {

// Of a call that has finished. `proxy` describes the CONNECT proxy on the way, or is empty.
absl::Status MeaningOf(const grpc::Status& status, const grpc::ClientContext& context,
                       absl::string_view server, absl::string_view proxy);

}  // namespace cans::client
