// The threads that work on one matrix.
#pragma once

#include <cstddef>
#include <cstdint>

#include "absl/functional/function_ref.h"

namespace cans::cpu {

// The thread that has taken the matrix is its owner. This base class is an owner without helpers.
class Crew {
 public:
  // A helper brings scratch memory of its own. The owner's `scratch` is null.
  using Task = absl::FunctionRef<void(int64_t index, std::byte* scratch)>;

  virtual ~Crew() = default;

  // How many threads to cut the next loop for. No result may depend on it.
  virtual int size() const { return 1; }

  // Calls `task` for each index below `count`, lowest first, and returns when all have. A task's
  // std::bad_alloc is thrown here.
  virtual void For(int64_t count, Task task) {
    for (int64_t index = 0; index < count; ++index) task(index, nullptr);
  }
};

}  // namespace cans::cpu
