#include "server/spill.h"

#include "core/base/system.h"
#include "proto/frame.h"

// tcmalloc's, if the program has it.
extern "C" [[gnu::weak]] int MallocExtension_GetNumericProperty(  // NOLINT(*-identifier-naming)
    const char* name, size_t* value);

namespace cans::server {
namespace {

constexpr int64_t kLeastLimit = int64_t{32} << 20;
// A stream that is being read holds a message, and the socket's buffer for the next.
constexpr int64_t kEachStream = 2 * wire::kChunkBytes;

size_t HeapBytes() {
  size_t bytes = 0;
  if (MallocExtension_GetNumericProperty != nullptr &&
      MallocExtension_GetNumericProperty("generic.current_allocated_bytes", &bytes) != 0) {
    return bytes;
  }
  return system::MallocBytes();
}

}  // namespace

Spill::Spill(const Options& options, std::shared_ptr<const BufferPool> buffers)
    : buffers_(std::move(buffers)),
      listening_(!options.listen.empty()),
      limit_(kLeastLimit + static_cast<int64_t>(options.memory_budget / 16)),
      at_start_(Outside()) {
  FitQuota(0);
}

bool Spill::ForbidsWaiting() const { return listening_ && Outside() - at_start_ > limit_; }

bool Spill::ForbidsReceiving(int open_streams) const {
  return listening_ && Outside() - at_start_ > limit_ * 5 / 4 + open_streams * kEachStream;
}

void Spill::FitQuota(int open_streams) {
  quota_.Resize(limit_ * 5 / 2 + open_streams * wire::kMaxMessageBytes);
}

int64_t Spill::Outside() const {
  return static_cast<int64_t>(HeapBytes()) - static_cast<int64_t>(buffers_->stats().heap_bytes);
}

}  // namespace cans::server
