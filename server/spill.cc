#include "server/spill.h"

#include <malloc.h>

#include "proto/frame.h"

// tcmalloc's, if the program has it.
extern "C" [[gnu::weak]] int MallocExtension_GetNumericProperty(  // NOLINT(*-identifier-naming)
    const char* name, size_t* value);

namespace cans::server {
namespace {

constexpr int64_t kLeastLimit = int64_t{40} << 20;
constexpr int64_t kQuotaOverLimit = 4;  // Far enough that a burst between two looks stays under it.

size_t HeapBytes() {
  size_t bytes = 0;
  if (MallocExtension_GetNumericProperty != nullptr &&
      MallocExtension_GetNumericProperty("generic.current_allocated_bytes", &bytes) != 0) {
    return bytes;
  }
  const struct mallinfo2 heap = mallinfo2();
  return heap.uordblks + heap.hblkhd;
}

}  // namespace

Spill::Spill(const Options& options, std::shared_ptr<const BufferPool> buffers)
    : buffers_(std::move(buffers)),
      listening_(!options.listen.empty()),
      limit_(kLeastLimit + static_cast<int64_t>(options.memory_budget / 16)),
      at_start_(Outside()) {
  FitQuota(0);
}

bool Spill::Excessive() const { return listening_ && Outside() - at_start_ > limit_; }

void Spill::FitQuota(int open_streams) {
  quota_.Resize(kQuotaOverLimit * limit_ + open_streams * wire::kMaxMessageBytes);
}

int64_t Spill::Outside() const {
  return static_cast<int64_t>(HeapBytes()) - static_cast<int64_t>(buffers_->stats().heap_bytes);
}

}  // namespace cans::server
