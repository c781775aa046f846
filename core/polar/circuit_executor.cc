#include "core/polar/circuit_executor.h"

#include <utility>

#include "core/base/status.h"
#include "core/polar/placement.h"
#include "core/schedule/circuit.h"

namespace cans {

void CircuitExecutor::Load(const HostMatrices& source, const Scaling& scaling) {
  workspace_.Upload(x_, source, scaling);
}

void CircuitExecutor::LoadProjected(const HostMatrices& point, const HostMatrices& step) {
  const Matrix p = other_x_;
  const Matrix half = Matrix::kSquareA;
  const Matrix z = Matrix::kSquareB;
  workspace_.Upload(x_, step, {});
  workspace_.Upload(p, point, {});
  Multiply(p, x_, {.out = half, .alpha = {-0.5}});
  Multiply(x_, p, {.out = z, .alpha = {-0.5}, .addend = half, .beta = {1}, .identity = {1}});
  Multiply(p, z, {.out = x_, .addend = x_, .beta = {1}});
}

void CircuitExecutor::Normalize(bool squared) {
  FormGram();
  if (squared) {
    Multiply(kGramMatrix, kGramMatrix, {.out = Matrix::kUnrounded});
    known_ = Known::kGramSquared;
  }
  workspace_.Normalize(squared ? Matrix::kUnrounded : kGramMatrix, squared ? 4 : 2);
  bound_pending_ = true;
}

void CircuitExecutor::MeasureInverse(double shift) {
  PrepareForInverse();
  FormGram();
  workspace_.Invert(kGramMatrix, Normalized(shift, -2), Matrix::kSquareB,
                    {.out = Matrix::kUnrounded, .alpha = Normalized(1, -2)});
  Count(costs_.inverse);
  workspace_.Measure(Matrix::kUnrounded);
}

absl::Status CircuitExecutor::Run(const Circuit& circuit) {
  CANS_RETURN_IF_ERROR(interrupt_.Check());
  if (HasInverse(circuit)) PrepareForInverse();
  if (circuit.weight != 0) FormGram();
  const Placement placement = Place(circuit, layout_.precision);
  const std::vector<Matrix>& b = placement.values;
  // If X is only multiplied, its bound goes into the last small matrix. That spares a GPU a pass
  // over the large one.
  const bool folded = circuit.linear == 0 && !circuit.operations.empty();
  for (size_t i = 0; i < circuit.operations.size(); ++i) {
    CANS_RETURN_IF_ERROR(interrupt_.Check());
    const Circuit::Operation& op = circuit.operations[i];
    const int extra = folded && i + 1 == circuit.operations.size() ? 1 : 0;
    Update update{.out = b[i + 1],
                  .alpha = Normalized(op.a, DegreeOfValue(op) + extra),
                  .identity = Normalized(op.c, extra)};
    if (op.b != 0) {
      update.addend = i == 0 && layout_.unrounded_gram ? Matrix::kUnroundedGram : b[op.addend];
      update.beta = Normalized(op.b, DegreeOfAddend(op) + extra);
    }
    if (op.kind == OperationKind::kInverse) {
      const Coefficient shift = Normalized(op.shift, DegreeOfValue(op));
      workspace_.Invert(b[op.left], shift, placement.scratch[i], update);
      Count(costs_.inverse);
    } else if (op.kind == OperationKind::kCopy) {
      workspace_.Combine(b[op.left], update);
    } else if (i == 0 && known_ == Known::kGramSquared) {
      workspace_.Combine(Matrix::kUnrounded, update);
    } else {
      Multiply(b[op.left], b[op.right], update);
    }
  }

  CANS_RETURN_IF_ERROR(interrupt_.Check());
  const Coefficient linear = Normalized(circuit.linear, 1);
  if (circuit.weight == 0) {
    workspace_.Combine(x_, {.out = other_x_, .alpha = linear});
  } else {
    const Update update{
        .out = other_x_,
        .alpha = Normalized(circuit.weight, circuit.operations.empty() ? 3 : (folded ? 0 : 1)),
        .addend = circuit.linear == 0 ? std::nullopt : std::optional(x_),
        .beta = circuit.linear == 0 ? Coefficient{} : linear,
        .compensated = sums_ == Sums::kCompensatedSteps && HasInverse(circuit)};
    Multiply(x_, b.back(), update);
  }
  std::swap(x_, other_x_);
  other_bound_pending_ = std::exchange(bound_pending_, false);
  known_ = Known::kNothing;
  return interrupt_.Check();
}

void CircuitExecutor::Undo() {
  std::swap(x_, other_x_);
  bound_pending_ = other_bound_pending_;
  known_ = Known::kNothing;
}

void CircuitExecutor::Measure() {
  FormGram();
  workspace_.Measure(kGramMatrix);
}

void CircuitExecutor::Perturb(const Noise& noise) {
  workspace_.Perturb(x_, noise);
  known_ = Known::kNothing;
}

void CircuitExecutor::Rescale() {
  workspace_.Rescale(x_);
  known_ = Known::kNothing;
}

void CircuitExecutor::Round() {
  workspace_.Round(x_);
  known_ = Known::kNothing;
}

void CircuitExecutor::FormGram() {
  if (known_ != Known::kNothing) return;
  const bool compensated = sums_ == Sums::kCompensatedGram || sums_ == Sums::kCompensatedSteps;
  const Matrix out = layout_.unrounded_gram ? Matrix::kUnroundedGram : kGramMatrix;
  Multiply(x_, x_, {.out = out, .compensated = compensated});
  if (out != kGramMatrix) workspace_.Combine(out, {.out = kGramMatrix});
  if (!compensated && sums_ != Sums::kPlain) workspace_.RefineDiagonal(x_, kGramMatrix);
  known_ = Known::kGram;
}

void CircuitExecutor::PrepareForInverse() {
  if (sums_ != Sums::kCompensatedOnDemand) return;
  sums_ = Sums::kCompensatedSteps;
  known_ = Known::kNothing;
}

void CircuitExecutor::Multiply(Matrix a, Matrix b, const Update& update) {
  workspace_.Multiply(a, b, update);
  Count(IsTall(update.out) ? costs_.apply : (IsTall(a) ? costs_.gram : costs_.square));
}

void CircuitExecutor::Count(double flops) {
  ++work_.matmuls;
  work_.flops += flops;
}

Coefficient CircuitExecutor::Normalized(double value, int degree) const {
  return {value, bound_pending_ ? degree : 0};
}

}  // namespace cans
