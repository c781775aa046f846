#include "core/backend/cpu/integer_workspace.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

namespace cans::cpu {

void IntegerWorkspace::Multiply(Matrix a, Matrix b, const Update& update) {
  if (!IsTall(update.out)) {
    x_ = a;
    gram_ = update;
    return FormGram();
  }
  Update gained = update;
  if (state_.in_integers) {
    gained.alpha.value *= limits_.gain;
    gained.beta.value *= limits_.gain;
    state_.in_integers = Apply(b, gained);
  }
  if (!state_.in_integers) CpuWorkspace::Multiply(a, b, gained);
}

void IntegerWorkspace::Normalize(Matrix square, int root) {
  normalized_ = true;
  CpuWorkspace::Normalize(square, root);
}

void IntegerWorkspace::Invert(Matrix a, Coefficient shift, Matrix scratch, const Update& update) {
  if (!std::exchange(judged_, true)) JudgeGram();
  CpuWorkspace::Invert(a, shift, scratch, update);
}

void IntegerWorkspace::JudgeGram() {
  if (state_.input_finite) state_.lower = limits_.lower + Blur() * state_.factor;
  state_.in_integers = state_.input_finite && state_.lower <= limits_.max_lower;
  if (state_.in_integers) return;
  state_.lower = 0;
  CpuWorkspace::Multiply(x_, x_, gram_);
  if (normalized_) CpuWorkspace::Normalize(gram_.out, 2);
}

void IntegerWorkspace::FormGram() {
  if (!state_.input_finite) return;
  const IntegerGeometry at(geometry_, kernels_.lanes);
  float* const room = View(x_ == Matrix::kTallA ? Matrix::kTallB : Matrix::kTallA).data;
  const auto vector = [&](int index) { return room + at.vectors + index * geometry_.cols; };
  operands_ = {.rows = geometry_.rows,
               .cols = geometry_.cols,
               .by_rows = {room, at.by_rows_stride},
               .by_cols = {room + at.by_cols, geometry_.tall_stride},
               .factor = {room, at.factor_stride},
               .steps = vector(0),
               .scales = vector(1),
               .blurs = vector(2),
               .units = vector(3),
               .diagonal = vector(4),
               .band = at.band,
               .feedback = {View(x_).data, geometry_.cols * kernels_.lanes}};
  ForColumns(2 * kernels_.lanes, [&](int64_t col) { integers_.round_x(operands_, View(x_), col); });
  Product({.kernel = integers_.product,
           .task = {.a = operands_.by_rows,
                    .b = operands_.by_rows,
                    .end = at.paired_rows,
                    .form = ProductForm::kSymmetric,
                    .integers = &operands_},
           .splits = geometry_.splits},
          {.out = gram_.out, .compensated = true});
}

bool IntegerWorkspace::Apply(Matrix factor, const Update& update) {
  if (!state_.has_result()) return true;
  const IntegerGeometry at(geometry_, kernels_.lanes);
  const Panels<float> x = View(x_);
  const Panels<float> gram = View(gram_.out);
  ForColumns(at.band, [&](int64_t row) { integers_.plan_feedback(operands_, gram, row); });
  const FactorTask task{View(factor), static_cast<float>(update.alpha.For(state_)),
                        static_cast<float>(update.beta.For(state_)),
                        static_cast<float>(limits_.largest),
                        View(factor == Matrix::kSquareB ? Matrix::kUnrounded : Matrix::kSquareB)};
  ForColumns(kernels_.lanes, [&](int64_t col) { integers_.round_factor(operands_, task, col); });
  if (!IsWithin(limits_.max_error, task.error, gram, x.data)) {
    ForColumns(2 * kernels_.lanes, [&](int64_t col) { integers_.restore_x(operands_, x, col); });
    return false;
  }
  // The operands lie where the result was to go, so the two tall matrices change places.
  std::swap(geometry_.matrices[static_cast<int>(x_)],
            geometry_.matrices[static_cast<int>(update.out)]);
  Product({.kernel = integers_.product,
           .task = {.a = operands_.by_cols,
                    .b = operands_.factor,
                    .end = at.paired_cols,
                    .form = ProductForm::kGeneral,
                    .integers = &operands_}},
          {.out = update.out});
  return true;
}

void IntegerWorkspace::ForColumns(int64_t width, absl::FunctionRef<void(int64_t)> task) const {
  For(DivideUp(geometry_.cols, width), [&](int64_t index) { task(index * width); });
}

// With U the polar factor of X, the error Δ lowers no singular value by more than the norm of the
// symmetric part of UᵀΔ (Fan and Hoffman). That is at most ‖Δ‖_F. But Δ's entries are independent
// and unbiased, each with a deviation of at most half its step. So that norm is under that of a row
// of UᵀΔ, plus half that of its largest column.
double IntegerWorkspace::Blur() const {
  constexpr double kTail = 4;  // Deviations, of a norm that is a sum over a column.
  // Noise outside U's span moves no singular value down, but it turns their directions.
  constexpr double kOutsideU = 4;
  double all_squares = 0, column = 0, step_squares = 0, step = 0;
  for (int64_t j = 0; j < layout_.cols; ++j) {
    all_squares += double{operands_.blurs[j]} * operands_.blurs[j];
    column = std::max<double>(column, operands_.blurs[j]);
    step_squares += double{operands_.steps[j]} * operands_.steps[j];
    step = std::max<double>(step, operands_.steps[j]);
  }
  const double inside_u = (std::sqrt(static_cast<double>(layout_.cols)) + kTail) * step / 2;
  const double random =
      std::sqrt(step_squares) / 2 + std::clamp(inside_u / 2, column / kOutsideU, column);
  // Before that rounding, each entry was cut off after 16 bits of fraction.
  const double cut = 0x1p-16 * std::sqrt(static_cast<double>(layout_.rows) * step_squares);
  return std::min(std::sqrt(all_squares), random) + cut;
}

// Let M = EᵀXᵀX·E / bound², with the largest eigenvalue λ and its vector v. For probes Ω,
// ‖MᵏΩ‖_F ≥ λᵏ·‖vᵀΩ‖. So once that falls to a value which ‖vᵀΩ‖ almost never has, λ is under 1.
// With entries uniform in [−1, 1], each of vᵀΩ has a density of at most 1/√2 (Ball, "Cube slicing
// in Rⁿ"). So ‖vᵀΩ‖² < t has a chance of at most (π·t/2)⁸/8! for 16 probes, and here that is 1e-6.
bool IntegerWorkspace::IsWithin(double bound, Panels<float> error, Panels<float> gram,
                                float* probes) const {
  static_assert(kProbes == 16);
  constexpr double kUnlikely = 0.42;
  constexpr int kMaxRounds = 10;
  constexpr int64_t kRowsAtOnce = 96;
  const int64_t n = geometry_.cols;
  const int64_t lanes = kernels_.lanes;
  Panels<float> current{probes, n * lanes};
  Panels<float> next{probes + n * kProbes, n * lanes};
  integers_.draw_probes(probes, n * kProbes);
  const auto multiply = [&](Panels<float> m, ProductForm form) {
    ForColumns(kRowsAtOnce, [&](int64_t row) {
      const Block block{row, 0, std::min(kRowsAtOnce, n - row), kProbes};
      kernels_.product({m, current, Corner(next, block), block, 0, n, form});
    });
    std::swap(current, next);
  };
  const Block whole{0, 0, n, kProbes};
  double before = std::numeric_limits<double>::infinity();
  for (int round = 0; round < kMaxRounds; ++round) {
    multiply(error, ProductForm::kGeneral);
    multiply(gram, ProductForm::kTransposed);
    multiply(error, ProductForm::kTransposed);
    kernels_.finish({.sums = current,
                     .out = current,
                     .block = whole,
                     .alpha = static_cast<float>(1 / (bound * bound))});
    const double squares = kernels_.deviation(current, whole, 0, 0);
    if (squares <= kUnlikely) return true;
    if (!(squares < before)) return false;
    before = squares;
  }
  return false;
}

}  // namespace cans::cpu
