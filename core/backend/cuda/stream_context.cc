#include "core/backend/cuda/stream_context.h"

#include <algorithm>
#include <bit>
#include <cstring>

#include "core/base/status.h"

namespace cans::cuda {
namespace {

constexpr size_t kBlasWorkspaceBytes = size_t{32} << 20;  // What cuBLAS asks for from Hopper on.

absl::Status Await(const Event& event) {
  return Check(cudaEventSynchronize(event.get()), "cudaEventSynchronize");
}

}  // namespace

absl::StatusOr<std::unique_ptr<StreamContext>> StreamContext::Create(size_t staging_bytes,
                                                                     size_t arena_limit) {
  std::unique_ptr<StreamContext> stream(new StreamContext(staging_bytes, arena_limit));
  CANS_RETURN_IF_ERROR(
      Open(stream->stream_, "cudaStreamCreate", cudaStreamCreateWithFlags, cudaStreamNonBlocking));
  CANS_RETURN_IF_ERROR(
      Open(stream->blas_workspace_, "cudaMalloc", cudaMalloc, kBlasWorkspaceBytes));
  CANS_RETURN_IF_ERROR(Open(stream->blas_, "cublasCreate", cublasCreate));
  cublasHandle_t blas = stream->blas();
  CANS_RETURN_IF_ERROR(Check(cublasSetStream(blas, stream->handle()), "cublasSetStream"));
  // After the stream, because setting that drops the workspace.
  CANS_RETURN_IF_ERROR(
      Check(cublasSetWorkspace(blas, stream->blas_workspace_.get(), kBlasWorkspaceBytes),
            "cublasSetWorkspace"));
  CANS_RETURN_IF_ERROR(
      Check(cublasSetMathMode(blas, CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION),
            "cublasSetMathMode"));
  for (Slot& slot : stream->slots_) {
    CANS_RETURN_IF_ERROR(Open(slot.memory, "cudaMallocHost", cudaMallocHost, staging_bytes));
    CANS_RETURN_IF_ERROR(
        Open(slot.copied, "cudaEventCreate", cudaEventCreateWithFlags, cudaEventDisableTiming));
  }
  return stream;
}

absl::StatusOr<std::byte*> StreamContext::Reserve(size_t bytes) {
  if (bytes > arena_limit_) {
    return absl::ResourceExhaustedError(absl::StrCat(
        "the job needs ", bytes, " bytes of device memory, and a batch may use ", arena_limit_));
  }
  if (bytes > arena_bytes_) {
    arena_.reset();
    arena_bytes_ = 0;
    // Growing in large steps keeps reallocation, which stalls the whole device, rare.
    size_t size = std::min(std::bit_ceil(bytes), arena_limit_);
    absl::Status status = Open(arena_, "cudaMalloc", cudaMalloc, size);
    if (absl::IsResourceExhausted(status)) {
      size = bytes;
      status = Open(arena_, "cudaMalloc", cudaMalloc, size);
    }
    CANS_RETURN_IF_ERROR(status);
    arena_bytes_ = size;
  }
  return static_cast<std::byte*>(arena_.get());
}

absl::Status StreamContext::Send(std::span<const std::byte* const> sources, size_t each,
                                 std::byte* device) {
  const size_t total = sources.size() * each;
  for (size_t offset = 0; offset < total; offset += staging_bytes_) {
    const size_t size = std::min(staging_bytes_, total - offset);
    Slot& slot = NextSlot();
    CANS_RETURN_IF_ERROR(Await(slot.copied));
    for (size_t at = offset; at < offset + size;) {
      const size_t length = std::min(each - at % each, offset + size - at);
      std::memcpy(slot.data() + (at - offset), sources[at / each] + at % each, length);
      at += length;
    }
    CANS_RETURN_IF_ERROR(Copy(slot, device + offset, slot.data(), size, cudaMemcpyHostToDevice));
  }
  return absl::OkStatus();
}

absl::Status StreamContext::Receive(const std::byte* device, size_t bytes, Sink sink) {
  const auto size_at = [&](size_t offset) { return std::min(staging_bytes_, bytes - offset); };
  const auto fetch = [&](Slot& slot, size_t offset) {
    return Copy(slot, slot.data(), device + offset, size_at(offset), cudaMemcpyDeviceToHost);
  };
  Slot* arriving = &NextSlot();
  CANS_RETURN_IF_ERROR(fetch(*arriving, 0));
  for (size_t offset = 0; offset < bytes; offset += staging_bytes_) {
    const Slot& slot = *arriving;
    if (offset + staging_bytes_ < bytes) {
      arriving = &NextSlot();
      CANS_RETURN_IF_ERROR(fetch(*arriving, offset + staging_bytes_));
    }
    CANS_RETURN_IF_ERROR(Await(slot.copied));
    sink(offset, {slot.data(), size_at(offset)});
  }
  return absl::OkStatus();
}

absl::Status StreamContext::Wait() const {
  return Check(cudaStreamSynchronize(handle()), "cudaStreamSynchronize");
}

absl::Status StreamContext::Copy(Slot& slot, void* to, const void* from, size_t bytes,
                                 cudaMemcpyKind kind) {
  CANS_RETURN_IF_ERROR(Check(cudaMemcpyAsync(to, from, bytes, kind, handle()), "cudaMemcpyAsync"));
  return Check(cudaEventRecord(slot.copied.get(), handle()), "cudaEventRecord");
}

}  // namespace cans::cuda
