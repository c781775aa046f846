#include "core/base/buffer_pool.h"

#include <sys/mman.h>

#include <algorithm>
#include <bit>
#include <cstdlib>

#include "core/base/status.h"
#include "core/base/system.h"

namespace cans {
namespace {

constexpr size_t kAlignment = 64;
constexpr size_t kSmallestMapping = size_t{128} << 10;  // malloc pools smaller sizes well.
constexpr size_t kSmallestPinned = size_t{1} << 20;     // A smaller one is soon copied.
constexpr size_t kMaxIdleBlocks = 1024;                 // Bounds the search of the idle list.

std::byte* Map(size_t size) {
  void* data = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) return nullptr;
  system::PreferHugePages(data, size);  // The kernels stride across more pages than a TLB holds.
  return static_cast<std::byte*>(data);
}

}  // namespace

BufferPool::~BufferPool() { Unmap(idle_); }

size_t BufferPool::Footprint(size_t bytes) {
  const size_t step = std::max(kAlignment, std::bit_floor(bytes) / 8);
  return std::max(step, (bytes + step - 1) / step * step);
}

absl::StatusOr<Buffer> BufferPool::Acquire(size_t bytes) {
  const size_t size = Footprint(bytes);
  Block block = TakeIdleOrMakeRoom(size);
  if (block.data == nullptr) {
    block.data = size < kSmallestMapping
                     ? static_cast<std::byte*>(std::aligned_alloc(kAlignment, size))
                     : Map(size);
    if (block.data == nullptr) {
      const std::lock_guard lock(mutex_);
      stats_.used_bytes -= size;
      if (size < kSmallestMapping) stats_.heap_bytes -= size;
      return absl::ResourceExhaustedError(absl::StrCat("out of memory for ", size, " bytes"));
    }
    if (pinner_ && size >= kSmallestPinned) block.pin = pinner_(block.data, size);
  }
  std::byte* const data = block.data;
  return Buffer(data, [pool = shared_from_this(), block = std::move(block)](std::byte*) mutable {
    pool->Release(std::move(block));
  });
}

BufferPool::Block BufferPool::TakeIdleOrMakeRoom(size_t size) {
  std::unique_lock lock(mutex_);
  if (size >= kSmallestMapping) {
    const auto suits = [&](const Block& b) { return size <= b.size && b.size <= slack_ * size; };
    if (const auto idle = std::ranges::find_if(idle_, suits); idle != idle_.end()) {
      Block block = std::move(*idle);
      stats_.used_bytes += block.size;
      stats_.idle_bytes -= block.size;
      idle_.erase(idle);
      return block;
    }
    ++stats_.mappings;
  } else {
    stats_.heap_bytes += size;
  }
  stats_.used_bytes += size;
  MakeRoomAndUnlock(lock);
  return {nullptr, size};
}

void BufferPool::SetCapacity(size_t capacity) {
  std::unique_lock lock(mutex_);
  capacity_ = capacity;
  MakeRoomAndUnlock(lock);
}

void BufferPool::MakeRoomAndUnlock(std::unique_lock<std::mutex>& lock) {
  std::list<Block> evicted;
  while (!idle_.empty() &&
         (stats_.used_bytes + stats_.idle_bytes > capacity_ || idle_.size() > kMaxIdleBlocks)) {
    stats_.idle_bytes -= idle_.back().size;
    evicted.splice(evicted.end(), idle_, std::prev(idle_.end()));
  }
  lock.unlock();  // Unpinning may wait for a device.
  Unmap(evicted);
}

void BufferPool::Unmap(std::list<Block>& blocks) {
  for (Block& block : blocks) {
    block.pin = nullptr;
    munmap(block.data, block.size);
  }
}

void BufferPool::Release(Block block) {
  const std::lock_guard lock(mutex_);
  stats_.used_bytes -= block.size;
  if (block.size < kSmallestMapping) {
    stats_.heap_bytes -= block.size;
    std::free(block.data);
    return;
  }
  stats_.idle_bytes += block.size;
  idle_.push_front(std::move(block));
}

BufferPool::Stats BufferPool::stats() const {
  const std::lock_guard lock(mutex_);
  return stats_;
}

}  // namespace cans
