// Host buffers that are page-locked, so that a device can copy straight from them. Thread-safe.
#pragma once

#include <cstddef>
#include <memory>

namespace cans::cuda {

// Pins whole pages for every device, until the result is destroyed. Null if the driver refuses.
// It makes `device` current, because the call would otherwise open a context on device 0.
std::shared_ptr<void> PinPages(int device, std::byte* data, size_t bytes);

// The bytes from `data` to the end of its pinned buffer, or zero if it is in none. One copy must
// not run on into the next buffer, even if they touch.
size_t PinnedBytesFrom(const std::byte* data);

}  // namespace cans::cuda
