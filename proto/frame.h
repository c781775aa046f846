// Process messages without copies of their data. Generated code would copy each chunk twice in each
// direction; here it is sent from where it lies, and received with one copy. The bytes on the wire
// are ordinary protobuf.
#pragma once

#include <grpcpp/support/byte_buffer.h>

#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"

#include "core/base/constants.h"

namespace google::protobuf {
class MessageLite;
}

namespace cans::wire {

inline constexpr size_t kMaxMessageBytes = size_t{4} << 20;

// `message` is a ProcessRequest or ProcessResponse without its data. gRPC may use `data` after the
// write returns, so it shares `owner` until it is done.
grpc::ByteBuffer EncodeFrame(const google::protobuf::MessageLite& message,
                             std::span<const std::byte> data, std::shared_ptr<const void> owner);

// The data of a received message, still in gRPC's slices.
class FrameData {
 public:
  // Parses everything but the data into `message`.
  static absl::StatusOr<FrameData> Decode(const grpc::ByteBuffer& buffer,
                                          google::protobuf::MessageLite& message);

  size_t size() const { return size_; }
  void CopyTo(std::byte* destination) const;

 private:
  void Copy(size_t offset, size_t size, void* destination) const;

  std::vector<grpc::Slice> slices_;
  size_t offset_ = 0;
  size_t size_ = 0;
};

}  // namespace cans::wire
