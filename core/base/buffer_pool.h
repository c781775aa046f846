// Large buffers that are reused, because page faults on fresh ones cost more than filling them.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <list>
#include <memory>
#include <mutex>

#include "absl/status/statusor.h"

namespace cans {

// Aligned to 64 bytes. Returns to its pool when the last owner lets go.
using Buffer = std::shared_ptr<std::byte>;

// Keeps released buffers while those in use and those idle together fit the capacity. It does not
// refuse to exceed the capacity with buffers in use: admission is the caller's policy.
// Thread-safe. Buffers may outlive the pool's other owners.
class BufferPool : public std::enable_shared_from_this<BufferPool> {
 public:
  struct Stats {
    size_t used_bytes = 0;
    size_t idle_bytes = 0;
    int64_t mappings = 0;   // Times that memory was taken from the operating system.
    size_t heap_bytes = 0;  // Of those in use, the ones that came from malloc.
  };

  // As Backend::Pin.
  using Pinner = std::function<std::shared_ptr<void>(std::byte* data, size_t bytes)>;

  // Create with std::make_shared. An idle buffer serves a request that is up to `slack` times
  // smaller. Leave that at 1 where memory is budgeted by Footprint.
  explicit BufferPool(size_t capacity, size_t slack = 1) : slack_(slack), capacity_(capacity) {}
  ~BufferPool();

  // The memory that Acquire(bytes) occupies: at most an eighth more, or the next 64 bytes.
  static size_t Footprint(size_t bytes);

  // From now on, each new buffer of a mebibyte or more is pinned, for as long as the pool keeps it.
  // Call it before other threads use the pool.
  void PinWith(Pinner pinner) { pinner_ = std::move(pinner); }

  // Gives idle buffers back to the system at once, if they no longer fit.
  void SetCapacity(size_t capacity);

  // The contents are unspecified, and may be an earlier user's.
  absl::StatusOr<Buffer> Acquire(size_t bytes);

  Stats stats() const;

 private:
  struct Block {
    std::byte* data;
    size_t size;
    std::shared_ptr<void> pin;
  };

  // Returns a block with no data if none is idle.
  Block TakeIdleOrMakeRoom(size_t size);
  void MakeRoomAndUnlock(std::unique_lock<std::mutex>& lock);
  static void Unmap(std::list<Block>& blocks);
  void Release(Block block);

  const size_t slack_;
  Pinner pinner_;
  mutable std::mutex mutex_;
  size_t capacity_;
  std::list<Block> idle_;  // Most recently released first.
  Stats stats_;
};

}  // namespace cans
