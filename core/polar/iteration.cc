#include "core/polar/iteration.h"

#include <utility>

// Below, `unit` is 1 while X still has to be multiplied by its factor, and 0 afterwards. Each use
// of X then carries `unit` powers of the factor, and each use of R twice that.

namespace cans {

void Iteration::Load(const HostMatrices& source, const Scaling& scaling) {
  workspace_.Upload(x_, source, scaling);
}

void Iteration::LoadProjected(const HostMatrices& point, const HostMatrices& step) {
  const Matrix p = next_x_;
  workspace_.Upload(x_, step, {});
  workspace_.Upload(p, point, {});
  Multiply(p, x_, {.out = r_, .alpha = {-0.5}});
  Multiply(x_, p, {.out = z_, .alpha = {-0.5}, .addend = r_, .beta = {1}, .identity = 1});
  Multiply(p, z_, {.out = x_, .addend = x_, .beta = {1}});
}

void Iteration::Normalize(bool squared) {
  FormGram();
  if (squared) Multiply(r_, r_, {.out = temporary_});
  workspace_.Normalize(squared ? temporary_ : r_, squared ? 4 : 2);
  has_square_ = squared;
  normalizing_ = true;
}

void Iteration::Measure() {
  FormGram();
  workspace_.Measure(r_);
}

void Iteration::Round() {
  workspace_.Round(x_);
  has_gram_ = false;
}

void Iteration::Apply(std::span<const OddPolynomial> segment) {
  const int unit = std::exchange(normalizing_, false) ? 1 : 0;
  if (segment.size() == 1) {
    ApplyPlain(segment.front(), unit);
  } else {
    ApplyGram(segment, unit);
  }
  std::swap(x_, next_x_);
  has_gram_ = has_square_ = false;
  last_ = {static_cast<int>(segment.size()), unit == 1};
  steps_ += last_.steps;
}

void Iteration::Undo() {
  std::swap(x_, next_x_);
  has_gram_ = false;
  normalizing_ = last_.normalized;
  steps_ -= last_.steps;
}

void Iteration::FormGram() {
  if (std::exchange(has_gram_, true)) return;
  Multiply(x_, x_, {.out = r_});
  if (precise_) workspace_.RefineDiagonal(x_, r_);
}

void Iteration::Multiply(Matrix a, Matrix b, const Update& update) {
  workspace_.Multiply(a, b, update);
  ++matmuls_;
  flops_ += IsTall(update.out) ? costs_.apply : (IsTall(a) ? costs_.gram : costs_.square);
}

void Iteration::FormPolynomial(const OddPolynomial& p, double identity, int unit) {
  const bool has_square = std::exchange(has_square_, false);
  if (p.size() == 2) {
    return workspace_.Combine(r_, {.out = z_, .alpha = {p[1], 2 * unit}, .identity = identity});
  }
  // Horner's rule, adding a multiple of R in the epilogue of each product.
  size_t k = p.size() - 2;
  const auto update = [&](Matrix out, Coefficient alpha) {
    return Update{out, alpha, r_, {p[k], 2 * unit}, k == 1 ? identity : 0};
  };
  if (has_square) {
    workspace_.Combine(temporary_, update(z_, {p.back(), 4 * unit}));
  } else {
    Multiply(r_, r_, update(z_, {p.back(), 4 * unit}));
  }
  while (--k > 0) {
    Multiply(r_, z_, update(temporary_, {1, 2 * unit}));
    std::swap(z_, temporary_);
  }
}

void Iteration::ApplyPlain(const OddPolynomial& p, int unit) {
  if (p.size() == 1) return workspace_.Combine(x_, {.out = next_x_, .alpha = {p[0], unit}});
  FormGram();
  // The linear term is added in the epilogue. On Z's diagonal, bf16 would round it too coarsely.
  Update update{.out = next_x_, .alpha = {1, unit}, .addend = x_, .beta = {p[0], unit}};
  if (p.size() == 2) {
    update.alpha = {p[1], 3 * unit};
    return Multiply(x_, r_, update);
  }
  FormPolynomial(p, 0, unit);
  Multiply(x_, z_, update);
}

void Iteration::ApplyGram(std::span<const OddPolynomial> segment, int unit) {
  FormGram();
  for (size_t i = 0; i < segment.size(); ++i) {
    const int r_unit = i == 0 ? unit : 0;
    FormPolynomial(segment[i], segment[i][0], r_unit);
    if (i + 1 < segment.size()) {  // R = Z·R·Z
      Multiply(r_, z_, {.out = temporary_, .alpha = {1, 2 * r_unit}});
      Multiply(z_, temporary_, {.out = r_});
    }
    if (i == 0) {  // Q = Q·Z
      std::swap(q_, z_);
    } else {
      Multiply(q_, z_, {.out = temporary_});
      std::swap(q_, temporary_);
    }
  }
  Multiply(x_, q_, {.out = next_x_, .alpha = {1, unit}});
}

}  // namespace cans
