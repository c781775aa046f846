// One Process stream.
#pragma once

#include <grpcpp/server_context.h>
#include <grpcpp/support/byte_buffer.h>
#include <grpcpp/support/sync_stream.h>

#include "server/pipeline.h"

namespace cans::server {

using RawStream = grpc::ServerReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>;

// Reads jobs on the calling thread and writes results on another, because two peers that both write
// without reading would deadlock. Returns when every job has been answered or dropped.
absl::Status ServeStream(Pipeline& pipeline, grpc::ServerContext& context, RawStream& stream,
                         std::shared_ptr<Caller> caller);

}  // namespace cans::server
