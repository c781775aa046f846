// The handlers of the five RPCs.
#pragma once

#include <memory>

#include "server/pipeline.h"
#include "server/security.h"

namespace grpc {
class Service;
}

namespace cans::server {

// Uses gRPC's synchronous API: the callback API's pollers sleep after an idle second, and a trainer
// is idle like that at every step. `pipeline` must outlive the service.
std::shared_ptr<grpc::Service> MakeService(Pipeline& pipeline, const Security& security);

}  // namespace cans::server
