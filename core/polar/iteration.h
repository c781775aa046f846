// The Newton-Schulz iteration on a batch. This is its only copy, for every mode and backend.
#pragma once

#include <span>

#include "core/backend/backend.h"
#include "core/polar/form.h"
#include "core/schedule/polynomial.h"

namespace cans {

// Holds X, and while one is current, its Gram matrix R = XᵀX.
class Iteration {
 public:
  // `precise` is for an iteration that must meet a tolerance: see Workspace::RefineDiagonal.
  Iteration(Workspace& workspace, const ProductCosts& costs, bool precise)
      : workspace_(workspace), costs_(costs), precise_(precise) {}

  Matrix x() const { return x_; }
  int steps() const { return steps_; }
  int matmuls() const { return matmuls_; }
  double flops() const { return flops_; }

  void Load(const HostMatrices& source, const Scaling& scaling);

  // X = point + ξ − point·sym(pointᵀξ), where ξ is `step`.
  void LoadProjected(const HostMatrices& point, const HostMatrices& step);

  // Has the next segment divide X by a bound on its largest singular value. The bound comes from R,
  // or from R² if `squared`; the segment reuses both.
  void Normalize(bool squared);

  // Sets the states' mean and spread from R.
  void Measure();

  // Rounds X to the element type of the result.
  void Round();

  // Applies a segment of steps. See form.h.
  void Apply(std::span<const OddPolynomial> segment);

  // Returns to the X before the last Apply. Its products still count.
  void Undo();

 private:
  void FormGram();
  void Multiply(Matrix a, Matrix b, const Update& update);
  // With p(x) = x·h(x²), sets Z = h(R) − h(0)·I + identity·I. Requires a degree of 3 or more.
  void FormPolynomial(const OddPolynomial& p, double identity, int unit);
  void ApplyPlain(const OddPolynomial& p, int unit);
  void ApplyGram(std::span<const OddPolynomial> segment, int unit);

  Workspace& workspace_;
  const ProductCosts costs_;
  const bool precise_;
  Matrix x_ = Matrix::kTallA;
  Matrix next_x_ = Matrix::kTallB;
  Matrix r_ = Matrix::kSquareA;
  Matrix z_ = Matrix::kSquareB;
  Matrix temporary_ = Matrix::kUnrounded;
  Matrix q_ = Matrix::kSpare;
  bool has_gram_ = false;
  bool has_square_ = false;  // R² is in temporary_.
  bool normalizing_ = false;
  struct {
    int steps = 0;
    bool normalized = false;
  } last_;  // Of the last Apply.
  int steps_ = 0;
  int matmuls_ = 0;
  double flops_ = 0;
};

}  // namespace cans
