#include "core/base/buffer_pool.h"

#include <sys/mman.h>

#include <algorithm>
#include <bit>
#include <cstdlib>

#include "core/base/status.h"

namespace cans {
namespace {

constexpr size_t kAlignment = 64;
constexpr size_t kSmallestMapping = size_t{128} << 10;  // malloc pools smaller sizes well.
constexpr size_t kMaxIdleBlocks = 1024;                 // Bounds the search of the idle list.

std::byte* Map(size_t size) {
  void* data = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) return nullptr;
  madvise(data, size, MADV_HUGEPAGE);  // The kernels stride across more pages than a TLB holds.
  return static_cast<std::byte*>(data);
}

}  // namespace

BufferPool::~BufferPool() {
  for (const Block& block : idle_) munmap(block.data, block.size);
}

size_t BufferPool::Footprint(size_t bytes) {
  const size_t step = std::max(kAlignment, std::bit_floor(bytes) / 8);
  return std::max(step, (bytes + step - 1) / step * step);
}

absl::StatusOr<Buffer> BufferPool::Acquire(size_t bytes) {
  const size_t size = Footprint(bytes);
  std::byte* data = TakeIdleOrMakeRoom(size);
  if (data == nullptr) {
    data = size < kSmallestMapping ? static_cast<std::byte*>(std::aligned_alloc(kAlignment, size))
                                   : Map(size);
  }
  if (data == nullptr) {
    const std::lock_guard lock(mutex_);
    stats_.used_bytes -= size;
    return absl::ResourceExhaustedError(absl::StrCat("out of memory for ", size, " bytes"));
  }
  return Buffer(data, [pool = shared_from_this(), size](std::byte* released) {
    pool->Release({released, size});
  });
}

std::byte* BufferPool::TakeIdleOrMakeRoom(size_t size) {
  const std::lock_guard lock(mutex_);
  stats_.used_bytes += size;
  if (size >= kSmallestMapping) {
    if (const auto idle = std::ranges::find(idle_, size, &Block::size); idle != idle_.end()) {
      std::byte* data = idle->data;
      stats_.idle_bytes -= size;
      idle_.erase(idle);
      return data;
    }
    ++stats_.mappings;
  }
  while (!idle_.empty() &&
         (stats_.used_bytes + stats_.idle_bytes > capacity_ || idle_.size() > kMaxIdleBlocks)) {
    munmap(idle_.back().data, idle_.back().size);
    stats_.idle_bytes -= idle_.back().size;
    idle_.pop_back();
  }
  return nullptr;
}

void BufferPool::Release(Block block) {
  const std::lock_guard lock(mutex_);
  stats_.used_bytes -= block.size;
  if (block.size < kSmallestMapping) {
    std::free(block.data);
    return;
  }
  idle_.push_front(block);
  stats_.idle_bytes += block.size;
}

BufferPool::Stats BufferPool::stats() const {
  const std::lock_guard lock(mutex_);
  return stats_;
}

}  // namespace cans
