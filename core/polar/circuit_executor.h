// Runs circuits on a batch. This is the only copy of the iteration, for every method and backend.
#pragma once

#include "core/backend/backend.h"
#include "core/polar/interrupt.h"
#include "core/schedule/cost.h"

namespace cans {

// How carefully the products with X are summed.
enum class Sums {
  kPlain,
  kExactDiagonal,  // Of XᵀX, for a residual that must be trusted: see Workspace::RefineDiagonal.
  kCompensatedGram,   // XᵀX, for a shift that is near its rounding: see Update::compensated.
  kCompensatedSteps,  // That, and the last product of a circuit that has an inverse.
  // As kExactDiagonal, until a circuit has an inverse. Then XᵀX is formed again, as
  // kCompensatedSteps.
  kCompensatedOnDemand,
};

// Holds X, and computes its Gram matrix R at most once for each value of X.
class CircuitExecutor {
 public:
  struct Work {
    int matmuls = 0;
    double flops = 0;
  };

  CircuitExecutor(Workspace& workspace, const Layout& layout, const OperationCosts& costs,
                  Sums sums, const Interrupt& interrupt)
      : workspace_(workspace), layout_(layout), costs_(costs), sums_(sums), interrupt_(interrupt) {}

  Matrix x() const { return x_; }
  const Work& work() const { return work_; }

  void Load(const HostMatrices& source, const Scaling& scaling);

  // X = point + ξ − point·sym(pointᵀξ), where ξ is `step`.
  void LoadProjected(const HostMatrices& point, const HostMatrices& step);

  // Has the next circuit divide X by a bound on its largest singular value. The bound comes from R,
  // or from R² if `squared`; the circuit reuses both.
  void Normalize(bool squared);

  // Sets the states' mean and spread from (R + shift·I)⁻¹, for the X that Normalize(false) bounded.
  void MeasureInverse(double shift);

  // Fails only if it is interrupted, and then X is lost.
  absl::Status Run(const Circuit& circuit);

  // Returns to the X before the last Run. Its work still counts.
  void Undo();

  // Sets the states' mean and spread from R.
  void Measure();

  // As the Workspace operations of these names, on X.
  void Perturb(const Noise& noise);
  void Rescale();
  void Round();

 private:
  // What has been computed from the present X.
  enum class Known { kNothing, kGram, kGramSquared };

  void FormGram();
  void PrepareForInverse();
  void Multiply(Matrix a, Matrix b, const Update& update);
  void Count(double flops);
  // For a term that has this degree in X. It divides X by the bound, if that is still to be done.
  Coefficient Normalized(double value, int degree) const;

  Workspace& workspace_;
  const Layout& layout_;
  const OperationCosts costs_;
  Sums sums_;
  const Interrupt& interrupt_;
  Matrix x_ = Matrix::kTallA;
  Matrix other_x_ = Matrix::kTallB;
  Known known_ = Known::kNothing;
  bool bound_pending_ = false;        // Of x_,
  bool other_bound_pending_ = false;  // and of other_x_, for Undo.
  Work work_;
};

}  // namespace cans
