#include "core/backend/cuda/stream_context.h"

#include <algorithm>
#include <bit>
#include <cstring>

#include "core/backend/cuda/pinned.h"
#include "core/base/status.h"

namespace cans::cuda {
namespace {

absl::Status OpenEvent(Event& event) {
  return Open(event, "cudaEventCreate", cudaEventCreateWithFlags,
              cudaEventDisableTiming | cudaEventBlockingSync);
}

absl::Status Await(const Event& event) {
  return Check(cudaEventSynchronize(event.get()), "cudaEventSynchronize");
}

// How many of the first matrices lie back to back in one pinned buffer.
size_t PinnedRun(std::span<const std::byte* const> matrices, size_t each) {
  const size_t most = std::min(PinnedBytesFrom(matrices.front()) / each, matrices.size());
  size_t run = 0;
  while (run < most && matrices[run] == matrices.front() + run * each) ++run;
  return run;
}

}  // namespace

absl::StatusOr<std::unique_ptr<StreamContext>> StreamContext::Create(size_t staging_bytes,
                                                                     size_t arena_limit,
                                                                     bool split_sums) {
  std::unique_ptr<StreamContext> stream(new StreamContext(staging_bytes, arena_limit));
  CANS_RETURN_IF_ERROR(
      Open(stream->stream_, "cudaStreamCreate", cudaStreamCreateWithFlags, cudaStreamNonBlocking));
  CANS_RETURN_IF_ERROR(OpenEvent(stream->finished_));
  CANS_ASSIGN_OR_RETURN(stream->blas_, Blas::Create(split_sums));
  for (Slot& slot : stream->slots_) {
    CANS_RETURN_IF_ERROR(Open(slot.memory, "cudaMallocHost", cudaMallocHost, staging_bytes));
    CANS_RETURN_IF_ERROR(OpenEvent(slot.copied));
  }
  return stream;
}

absl::StatusOr<std::byte*> StreamContext::Reserve(size_t bytes) {
  if (bytes > arena_limit_) {
    return absl::ResourceExhaustedError(absl::StrCat(
        "the job needs ", bytes, " bytes of device memory, and a batch may use ", arena_limit_));
  }
  if (bytes > arena_bytes_) {
    FreeArena();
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

void StreamContext::FreeArena() {
  arena_.reset();
  arena_bytes_ = 0;
}

absl::Status StreamContext::Send(std::span<const std::byte* const> sources, size_t each,
                                 std::byte* device) {
  size_t sent = 0;
  for (size_t next = 0; next < sources.size();) {
    const size_t run = PinnedRun(sources.subspan(next), each);
    if (run == 0) {
      ++next;
      continue;
    }
    CANS_RETURN_IF_ERROR(Stage(sources.subspan(sent, next - sent), each, device + sent * each));
    CANS_RETURN_IF_ERROR(Check(cudaMemcpyAsync(device + next * each, sources[next], run * each,
                                               cudaMemcpyHostToDevice, handle()),
                               "cudaMemcpyAsync"));
    sent = next += run;
  }
  return Stage(sources.subspan(sent), each, device + sent * each);
}

absl::Status StreamContext::Stage(std::span<const std::byte* const> sources, size_t each,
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

bool StreamContext::ArePinned(std::span<std::byte* const> destinations) {
  return std::ranges::all_of(destinations,
                             [](const std::byte* data) { return PinnedBytesFrom(data) > 0; });
}

absl::Status StreamContext::ReceivePinned(const std::byte* device, size_t each,
                                          std::span<std::byte* const> destinations) {
  for (size_t next = 0; next < destinations.size();) {
    const size_t run = std::max<size_t>(PinnedRun(destinations.subspan(next), each), 1);
    if (destinations[next] != nullptr) {
      CANS_RETURN_IF_ERROR(Check(cudaMemcpyAsync(destinations[next], device + next * each,
                                                 run * each, cudaMemcpyDeviceToHost, handle()),
                                 "cudaMemcpyAsync"));
    }
    next += run;
  }
  return Wait();
}

absl::Status StreamContext::Wait() const {
  CANS_RETURN_IF_ERROR(Check(cudaEventRecord(finished_.get(), handle()), "cudaEventRecord"));
  return Await(finished_);
}

absl::Status StreamContext::Copy(Slot& slot, void* to, const void* from, size_t bytes,
                                 cudaMemcpyKind kind) {
  CANS_RETURN_IF_ERROR(Check(cudaMemcpyAsync(to, from, bytes, kind, handle()), "cudaMemcpyAsync"));
  return Check(cudaEventRecord(slot.copied.get(), handle()), "cudaEventRecord");
}

}  // namespace cans::cuda
