// The backend that runs on the host's cores.
#pragma once

#include <memory>

#include "core/backend/backend.h"
#include "core/backend/cpu/kernels.h"
#include "core/backend/cpu/thread_pool.h"
#include "core/base/buffer_pool.h"

namespace cans::cpu {

// Zero threads means all available cores. Workspaces come from `buffers`.
std::unique_ptr<Backend> MakeBackend(const KernelSet& kernels, int threads,
                                     std::shared_ptr<BufferPool> buffers,
                                     ThreadPool::Team team = nullptr);

}  // namespace cans::cpu
