// The backend that runs on the host's cores.
#pragma once

#include <memory>

#include "core/backend/backend.h"
#include "core/backend/cpu/kernels.h"
#include "core/backend/cpu/thread_pool.h"
#include "core/base/buffer_pool.h"

namespace cans::cpu {

// What the workspaces in flight may take by default, unless one alone is larger.
inline constexpr size_t kRoomPerThread = size_t{8} << 20;

// Zero threads means all available cores. Workspaces come from `buffers`, and `max_room` lowers
// their bound.
std::unique_ptr<Backend> MakeBackend(const KernelSet& kernels, int threads,
                                     std::shared_ptr<BufferPool> buffers,
                                     ThreadPool::Team team = nullptr, size_t max_room = SIZE_MAX,
                                     std::vector<std::string> warnings = {});

// The backend's two halves, apart from its threads. `memory` has the lot's bytes.
Lineup::Lot Describe(const KernelSet& kernels, const Backend::Lot& lot);
void WithWorkspace(const KernelSet& kernels, const Layout& layout, std::byte* memory, Crew& crew,
                   absl::FunctionRef<void(Workspace&)> use);

}  // namespace cans::cpu
