// Opens the devices that the options ask for, and refuses those that fail the self-test.
#pragma once

#include <memory>
#include <vector>

#include "core/backend/backend.h"
#include "core/base/buffer_pool.h"
#include "server/options.h"

namespace cans::server {

using Devices = std::vector<std::unique_ptr<Backend>>;

// Never empty, and all of one kind. Take no buffer from `buffers` once they are gone.
absl::StatusOr<Devices> OpenDevices(const Options& options,
                                    const std::shared_ptr<BufferPool>& buffers);

}  // namespace cans::server
