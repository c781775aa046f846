// A CPU workspace that takes a rational step's two long products in 16-bit integers.
#pragma once

#include "core/backend/cpu/cpu_workspace.h"
#include "core/backend/cpu/integer_kernels.h"

namespace cans::cpu {

// It expects XᵀX, perhaps a bound, the inverses, and then X times a square. Where the rounding
// would pass Layout::integers, it goes back to f32 by itself.
class IntegerWorkspace final : public CpuWorkspace<float> {
 public:
  // As for CpuWorkspace. Requires Layout::integers, and a set that has those kernels.
  IntegerWorkspace(const KernelSet& kernels, const Layout& layout, std::byte* memory, Crew& crew)
      : CpuWorkspace(*kernels.f32, layout, memory, crew),
        integers_(*kernels.integers),
        limits_(*layout.integers) {}

  void Multiply(Matrix a, Matrix b, const Update& update) override;
  void Normalize(Matrix square, int root) override;
  void Invert(Matrix a, Coefficient shift, Matrix scratch, const Update& update) override;

 private:
  // Rounds X into the other tall matrix, and forms the Gram matrix of that from exact sums.
  void FormGram();
  // Decides, once the scale is known, whether that rounding leaves the promise whole.
  void JudgeGram();
  // Returns false if the error would be too large. Then X holds its rounded values.
  bool Apply(Matrix factor, const Update& update);
  void ForColumns(int64_t width, absl::FunctionRef<void(int64_t col)> task) const;
  double Blur() const;
  // Whether ‖X·error‖₂ is at most `bound`. It uses the room at `probes`.
  bool IsWithin(double bound, Panels<float> error, Panels<float> gram, float* probes) const;

  const IntegerKernels& integers_;
  const IntegerLimits limits_;
  IntegerOperands operands_ = {};
  Matrix x_ = Matrix::kTallA;
  Update gram_ = {};
  bool judged_ = false;
  bool normalized_ = false;
};

}  // namespace cans::cpu
