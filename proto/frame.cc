#include "proto/frame.h"

#include <google/protobuf/io/coded_stream.h>
#include <google/protobuf/wire_format_lite.h>
#include <grpcpp/support/proto_buffer_reader.h>

#include <cstring>

#include "cans/v1/orthogonalizer.pb.h"
#include "core/base/status.h"

namespace cans::wire {
namespace {

using google::protobuf::internal::WireFormatLite;

static_assert(int{v1::ProcessRequest::kDataFieldNumber} ==
              int{v1::ProcessResponse::kDataFieldNumber});
constexpr uint32_t kDataTag =
    v1::ProcessRequest::kDataFieldNumber << 3 | WireFormatLite::WIRETYPE_LENGTH_DELIMITED;
// Parsing can make a message many times its size, so the part that is parsed has its own limit.
constexpr size_t kMaxHeaderBytes = size_t{64} << 10;
constexpr int kMaxFields = 64;

}  // namespace

grpc::ByteBuffer EncodeFrame(const google::protobuf::MessageLite& message,
                             std::span<const std::byte> data, std::shared_ptr<const void> owner) {
  std::string prefix = message.SerializeAsString();
  uint8_t field[8] = {kDataTag};
  uint8_t* end =
      google::protobuf::io::CodedOutputStream::WriteVarint32ToArray(data.size(), field + 1);
  prefix.append(field, end);
  grpc::Slice slices[2] = {grpc::Slice(prefix)};
  if (data.empty()) return {slices, 1};
  using Owner = std::shared_ptr<const void>;
  slices[1] = grpc::Slice(
      const_cast<std::byte*>(data.data()), data.size(),
      [](void* shared) { delete static_cast<Owner*>(shared); }, new Owner(std::move(owner)));
  return {slices, 2};
}

absl::StatusOr<FrameData> FrameData::Decode(const grpc::ByteBuffer& buffer,
                                            google::protobuf::MessageLite& message) {
  const auto malformed = [] { return Invalid("a message is not valid protobuf"); };
  FrameData frame;
  if (!buffer.Dump(&frame.slices_).ok()) return malformed();
  grpc::ByteBuffer shared(buffer);
  grpc::ProtoBufferReader reader(&shared);
  google::protobuf::io::CodedInputStream input(&reader);
  std::string rest;
  for (int fields = 0; static_cast<size_t>(input.CurrentPosition()) < buffer.Length(); ++fields) {
    const size_t start = input.CurrentPosition();
    const uint32_t tag = input.ReadTag();
    if (tag == kDataTag) {
      int size = 0;
      if (!input.ReadVarintSizeAsInt(&size)) return malformed();
      frame.offset_ = input.CurrentPosition();
      frame.size_ = size;
      if (frame.size_ > buffer.Length() - frame.offset_ || !input.Skip(size)) return malformed();
    } else {
      if (!WireFormatLite::SkipField(&input, tag)) return malformed();
      const size_t size = input.CurrentPosition() - start;
      if (rest.size() + size > kMaxHeaderBytes)
        return Invalid("a header is over the limit of ", kMaxHeaderBytes, " bytes");
      rest.resize(rest.size() + size);
      frame.Copy(start, size, &rest[rest.size() - size]);
    }
    if (fields > kMaxFields) return malformed();
  }
  if (!message.ParseFromString(rest)) return malformed();
  return frame;
}

void FrameData::CopyTo(std::byte* destination) const { Copy(offset_, size_, destination); }

void FrameData::Copy(size_t offset, size_t size, void* destination) const {
  auto* next = static_cast<std::byte*>(destination);
  for (const grpc::Slice& slice : slices_) {
    const size_t skipped = std::min(offset, slice.size());
    const size_t length = std::min(size, slice.size() - skipped);
    if (length > 0) std::memcpy(next, slice.begin() + skipped, length);
    next += length;
    offset -= skipped;
    size -= length;
  }
}

}  // namespace cans::wire
