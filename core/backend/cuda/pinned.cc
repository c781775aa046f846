#include "core/backend/cuda/pinned.h"

#include <map>
#include <mutex>

#include "core/backend/cuda/runtime.h"

namespace cans::cuda {
namespace {

struct PinnedBuffers {
  std::mutex mutex;
  std::map<const std::byte*, const std::byte*> start_by_end;
};

PinnedBuffers& pinned() {
  static auto* const kPinned = new PinnedBuffers;
  return *kPinned;
}

}  // namespace

std::shared_ptr<void> PinPages(int device, std::byte* data, size_t bytes) {
  if (!Check(cudaSetDevice(device), "cudaSetDevice").ok() ||
      !Check(cudaHostRegister(data, bytes, cudaHostRegisterPortable), "cudaHostRegister").ok()) {
    return nullptr;
  }
  const std::lock_guard lock(pinned().mutex);
  pinned().start_by_end[data + bytes] = data;
  return {data, [device, bytes](std::byte* start) {
            {
              const std::lock_guard erasing(pinned().mutex);
              pinned().start_by_end.erase(start + bytes);
            }
            cudaSetDevice(device);
            cudaHostUnregister(start);
          }};
}

size_t PinnedBytesFrom(const std::byte* data) {
  const std::lock_guard lock(pinned().mutex);
  const auto buffer = pinned().start_by_end.upper_bound(data);
  if (buffer == pinned().start_by_end.end() || data < buffer->second) return 0;
  return buffer->first - data;
}

}  // namespace cans::cuda
