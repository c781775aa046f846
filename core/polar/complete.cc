#include "core/polar/complete.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/base/status.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

double LargestOf(DType dtype) {
  constexpr double kLargest[] = {0x1.fep127, 65504, std::numeric_limits<float>::max(),
                                 std::numeric_limits<double>::max()};
  return kLargest[static_cast<int>(dtype)];
}

class Completion {
 public:
  Completion(const Factored& factored, HostWorkspace& workspace)
      : matrix_(factored.matrix),
        layout_(matrix_.plan->completion),
        outcome_(factored.outcome),
        workspace_(workspace) {}

  absl::Status Run() {
    CANS_RETURN_IF_ERROR(CheckInterrupt());
    if (outcome_.zero > 0) SetIdentity();
    return matrix_.plan->goal == Goal::kRotation ? UndoReflection() : WriteHermitian();
  }

 private:
  static constexpr Matrix kU = Matrix::kTallA, kA = Matrix::kTallB, kH = Matrix::kSquareA;

  void SetIdentity() {
    const int64_t width = layout_.transposed ? layout_.rows : layout_.cols;
    for (int64_t i = 0; i < std::min(layout_.rows, layout_.cols); ++i)
      StoreElement(layout_.dtype, matrix_.output, i * width + i, 1);
    outcome_.unconverged = 0;
    outcome_.residual = 0;
  }

  absl::Status WriteHermitian() {
    Upload(kU, matrix_.output);
    CANS_ASSIGN_OR_RETURN(const bool finite, WriteHermitianTimes(1));
    if (finite) return absl::OkStatus();
    // A sum overflowed. None is over √rows times A's largest entry, so none can with this weight.
    const double weight = std::ldexp(1.0, -2 - std::ilogb(std::sqrt(layout_.rows)));
    CANS_RETURN_IF_ERROR(WriteHermitianTimes(weight).status());
    const double largest = LargestOf(layout_.dtype) * weight;
    // U's backward error, which H inherits.
    const double error = layout_.dtype == DType::kF64 ? 1e-12 : std::max(1e-5, Roundoff());
    const double near = largest * (1 + error * std::sqrt(std::max(layout_.rows, layout_.cols)));
    for (int64_t i = 0; i < layout_.cols * layout_.cols; ++i) {
      double value = LoadElement(layout_.dtype, matrix_.hermitian, i);
      if (std::abs(value) <= near) value = std::clamp(value, -largest, largest);
      StoreElement(layout_.dtype, matrix_.hermitian, i, value / weight);
    }
    return absl::OkStatus();
  }

  // Returns whether all of it is finite.
  absl::StatusOr<bool> WriteHermitianTimes(double weight) {
    workspace_.Upload(kA, {.first = {&matrix_.input, 1}, .weight = weight}, {});
    Multiply(kU, kA, kH, 1);
    CANS_ASSIGN_OR_RETURN(const auto states, workspace_.Download(kH, {&matrix_.hermitian, 1}));
    return states[0].output_finite;
  }

  absl::Status UndoReflection() {
    Upload(kU, matrix_.output);
    const double determinant = workspace_.Determinant(kU);
    if (!(std::abs(std::abs(determinant) - 1) < 0.5)) outcome_.unconverged = 1;
    if (determinant > 0 || outcome_.unconverged > 0) return absl::OkStatus();
    Upload(kU, matrix_.output);
    Upload(kA, matrix_.input, {.rule = Scaling::Rule::kPowerOfTwo});
    Multiply(kU, kA, kH, 1);
    CANS_ASSIGN_OR_RETURN(const Matrix line, FindLeastEigenvector());
    workspace_.Reflect(kU, line);
    CANS_ASSIGN_OR_RETURN(const auto states, workspace_.Download(kU, {&matrix_.output, 1}));
    if (!states[0].has_result() || !states[0].output_finite) outcome_.unconverged = 1;
    outcome_.residual.reset();  // It was U's.
    return absl::OkStatus();
  }

  // Returns a power of H's inverse that has rank one: see Purification.
  absl::StatusOr<Matrix> FindLeastEigenvector() {
    const auto n = static_cast<double>(layout_.cols);
    CANS_ASSIGN_OR_RETURN(MatrixState state, Measure(kH));
    // Far above any eigenvalue that rounding has made negative.
    const double shift = std::max(1e-3, 4 * Roundoff() * std::sqrt(n)) *
                         (state.mean + EigenvalueRadius(state, layout_.cols));
    Matrix power = Matrix::kUnrounded, other = kH;
    workspace_.Invert(kH, {shift}, Matrix::kSquareB, {.out = power, .alpha = {shift}});
    Count();
    const Purification rule = PurificationFor(layout_.dtype);
    for (int round = 0; round < rule.most; ++round) {
      CANS_ASSIGN_OR_RETURN(state, Measure(power));
      const double trace = n * state.mean;
      const double squares = trace * state.mean + state.spread * state.spread;
      if (!(squares < (1 - rule.impurity) * trace * trace)) break;
      Multiply(power, power, other, 1 / squares);
      std::swap(power, other);
    }
    return power;
  }

  void Upload(Matrix out, const std::byte* from, const Scaling& scaling = {}) {
    workspace_.Upload(out, {.first = {&from, 1}}, scaling);
  }

  // In f32, the roundings of alike terms would add up.
  void Multiply(Matrix a, Matrix b, Matrix out, double weight) {
    const bool compensated = layout_.precision == Precision::kF32;
    workspace_.Multiply(a, b, {.out = out, .alpha = {weight}, .compensated = compensated});
    Count();
  }

  absl::StatusOr<MatrixState> Measure(Matrix square) {
    CANS_RETURN_IF_ERROR(CheckInterrupt());
    workspace_.Measure(square);
    CANS_ASSIGN_OR_RETURN(const auto states, workspace_.Read());
    return states[0];
  }

  void Count() {
    ++outcome_.matmuls;
    outcome_.flops +=
        static_cast<double>(layout_.rows * layout_.cols) * static_cast<double>(layout_.cols);
  }

  double Roundoff() const { return LimitsOf(PrecisionOf(layout_.dtype)).roundoff; }

  absl::Status CheckInterrupt() const {
    return matrix_.interrupt == nullptr ? absl::OkStatus() : matrix_.interrupt->Check();
  }

  const Matrices& matrix_;
  const Layout& layout_;
  Outcome& outcome_;
  HostWorkspace& workspace_;
};

}  // namespace

void Complete(std::span<const Factored> matrices, Backend& host) {
  std::vector<Backend::Lot> lots;
  for (size_t i = 0; i < matrices.size(); ++i) {
    const Plan* const plan = matrices[i].matrix.plan;
    if (i == 0 || plan != matrices[i - 1].matrix.plan) lots.push_back({plan->completion, 0});
    ++lots.back().count;
  }
  const auto run = [&](Workspace& workspace, size_t index, size_t /*count*/) {
    matrices[index].outcome.status =
        Completion(matrices[index], static_cast<HostWorkspace&>(workspace)).Run();
  };
  host.Run(lots, run, [&](const absl::Status& status, size_t first, size_t count) {
    for (const Factored& each : matrices.subspan(first, count)) each.outcome.status = status;
  });
}

}  // namespace cans
