// A CPU workspace that can also take a step's two long products in 16-bit integers.
#pragma once

#include "core/backend/cpu/cpu_workspace.h"
#include "core/backend/cpu/integer_kernels.h"

namespace cans::cpu {

class IntegerWorkspace final : public CpuWorkspace<float> {
 public:
  // As for CpuWorkspace. Requires Layout::integers, and a set that has those kernels.
  IntegerWorkspace(const KernelSet& kernels, const Layout& layout, std::byte* memory,
                   ThreadPool* pool)
      : CpuWorkspace(*kernels.f32, layout, memory, pool), integers_(*kernels.integers) {}

  double GramInIntegers(Matrix tall, Matrix spare, Matrix gram) override;
  bool MultiplyInIntegers(const IntegerProduct& product) override;

 private:
  void ForColumns(int64_t width, absl::FunctionRef<void(int64_t col)> task) const;
  double Blur() const;
  // Whether ‖X·error‖₂ is at most `bound`. It uses the room at `probes`.
  bool IsWithin(double bound, Panels<float> error, Panels<float> gram, float* probes) const;

  const IntegerKernels& integers_;
  IntegerOperands operands_ = {};
};

}  // namespace cans::cpu
