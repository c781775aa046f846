// Runs the kernels that change a trainer's 16-bit weights on the CPU.
#pragma once

#include <array>
#include <mutex>
#include <utility>
#include <vector>

#include "core/backend/cpu/kernels.h"
#include "core/backend/cpu/thread_pool.h"

namespace cans::python {

// Each call takes a batch of dense tensors of one shape. Thread-safe. The caller vouches for every
// address.
class Updater {
 public:
  // One operand of each member: their type as the proto numbers it, and their addresses.
  using Operands = std::pair<int, std::vector<uintptr_t>>;
  // What the hashes are made from: see the package's rounding.py. Each member has its count of
  // steps and its place. Each axis has its first index in the whole weight, and its length.
  using Pairs = std::vector<std::pair<int64_t, int64_t>>;

  Updater(int threads, cpu::ThreadPool::Team team) : pool_(threads, team) {}

  // Takes the targets and the sources.
  void Blend(const std::array<Operands, 2>& operands, const Pairs& members, const Pairs& axes,
             float keep, float take);

  // Takes the weights, the gradients and the moments, and then η, β₁, β₂, ε and λ.
  void AdamW(const std::array<Operands, 4>& operands, const Pairs& members, const Pairs& axes,
             const std::array<double, 5>& settings);

 private:
  using Body = absl::FunctionRef<void(int64_t member, int64_t begin, int64_t end)>;

  // Shares the members' entries out among the threads.
  void ForEntries(int64_t members, int64_t size, Body body);

  std::mutex mutex_;
  cpu::ThreadPool pool_;
};

}  // namespace cans::python
