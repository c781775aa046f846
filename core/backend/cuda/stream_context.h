// What one batch at a time needs on a device, kept for the life of the server.
#pragma once

#include <array>
#include <atomic>
#include <span>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "core/backend/cuda/blas.h"
#include "core/backend/cuda/runtime.h"

namespace cans::cuda {

// A stream, its cuBLAS handle, a device arena and pinned staging. A device has two, so that one
// batch's copies overlap another's products. Used by one thread at a time, with the device current.
// Every wait sleeps, so that the core is free for other work.
class StreamContext {
 public:
  // Is given each piece of a download, in order.
  using Sink = absl::FunctionRef<void(size_t offset, std::span<const std::byte> piece)>;

  // For `split_sums`, see Blas::Create.
  static absl::StatusOr<std::unique_ptr<StreamContext>> Create(size_t staging_bytes,
                                                               size_t arena_limit, bool split_sums);

  cudaStream_t handle() const { return stream_.get(); }
  const Blas& blas() const { return blas_; }
  size_t arena_bytes() const { return arena_bytes_; }  // Thread-safe.
  size_t arena_limit() const { return arena_limit_; }

  // Returns device memory of at least `bytes`, valid until the next call of either.
  absl::StatusOr<std::byte*> Reserve(size_t bytes);
  void FreeArena();

  // Copies `each` bytes from every source to consecutive device memory. A source that is pinned
  // skips the staging, and so must not change until the next wait.
  absl::Status Send(std::span<const std::byte* const> sources, size_t each, std::byte* device);

  // Waits for the work so far, and passes `bytes` of device memory to `sink`.
  absl::Status Receive(const std::byte* device, size_t bytes, Sink sink);

  // Whether each destination is in a pinned buffer.
  static bool ArePinned(std::span<std::byte* const> destinations);

  // The reverse of Send, for destinations that are pinned. It skips the null ones, and waits.
  absl::Status ReceivePinned(const std::byte* device, size_t each,
                             std::span<std::byte* const> destinations);

  absl::Status Wait() const;

 private:
  struct Slot {
    std::byte* data() const { return static_cast<std::byte*>(memory.get()); }

    PinnedMemory memory;
    Event copied;  // Follows the last copy that used the memory.
  };

  StreamContext(size_t staging_bytes, size_t arena_limit)
      : staging_bytes_(staging_bytes), arena_limit_(arena_limit) {}

  Slot& NextSlot() { return slots_[turn_++ % slots_.size()]; }
  absl::Status Stage(std::span<const std::byte* const> sources, size_t each, std::byte* device);
  absl::Status Copy(Slot& slot, void* to, const void* from, size_t bytes, cudaMemcpyKind kind);

  const size_t staging_bytes_;
  const size_t arena_limit_;
  Stream stream_;
  Event finished_;
  Blas blas_;
  DeviceMemory arena_;
  std::atomic<size_t> arena_bytes_ = 0;
  std::array<Slot, 2> slots_;  // The host fills or drains one while the other is in flight.
  size_t turn_ = 0;
};

}  // namespace cans::cuda
