// What a backend knows about each matrix of a batch, and the rules that fill it in. The rules are
// here so that the CPU and the GPU run one copy of them.
#pragma once

#include <cmath>
#include <cstdint>

#include "core/base/element.h"

namespace cans {

struct MatrixState {
  double divisor = 1;         // What Upload divided the input by.
  double factor = 1;          // Set by Normalize; used by Coefficient.
  double damping = 1;         // Set by Upload; what Download multiplies the result by.
  double least_scale = 0;     // Set by Upload: a floor under divisor / factor.
  double mean = 0;            // Set by Measure: the mean of the eigenvalues,
  double spread = 0;          // and ‖M − mean·I‖_F.
  double lower = 0;           // If X was rounded to integers: where the promise now begins,
  bool in_integers = false;   // and whether both long products stayed in them.
  bool zero = false;          // Set by Upload.
  bool input_finite = true;   // Cleared by Upload.
  bool pivot_failed = false;  // Set by Invert.
  bool output_finite = true;  // Cleared by Download.
  // Set by a backend that checks its products: one differed from the truth by more than rounding
  // is expected to, and by more than rounding ever can.
  bool check_failed = false;
  bool proven_wrong = false;

  // Whether Download writes a result.
  CANS_INLINE bool has_result() const { return input_finite && !pivot_failed && !check_failed; }
};

// value · factor^power, where the factor is each matrix's own.
struct Coefficient {
  double value = 0;
  int power = 0;

  CANS_INLINE double For(const MatrixState& state) const {
    double result = value;
    for (int i = 0; i < power; ++i) result *= state.factor;
    for (int i = 0; i > power; --i) result /= state.factor;
    return result;
  }
};

// No eigenvalue of an n × n symmetric matrix is further than this from the mean (the bound of
// Wolkowicz and Styan). mean + radius never exceeds the Frobenius norm that Gelfand's formula uses.
CANS_INLINE double EigenvalueRadius(const MatrixState& state, int64_t n) {
  return state.spread * sqrt(static_cast<double>(n - 1) / static_cast<double>(n));
}

// One over a bound on σ₁(X), when the measured matrix is XᵀX (root 2) or its square (root 4).
CANS_INLINE double GelfandFactor(const MatrixState& state, int64_t n, int root) {
  const double bound = sqrt(state.mean + EigenvalueRadius(state, n));
  if (bound == 0) return 1;
  const double least = state.divisor > 0 ? state.least_scale / state.divisor : 0;
  return 1 / fmax(root == 2 ? bound : sqrt(bound), least);
}

// How Upload scales a matrix.
struct Scaling {
  enum class Rule {
    kNone,
    kPowerOfTwo,  // Exactly, so that (XᵀX)² neither overflows nor underflows.
    kFrobenius,   // By max(safety_factor · ‖X‖_F, min_norm).
  };
  Rule rule = Rule::kNone;
  double safety_factor = 1;
  double min_norm = 0;
  double damp_below = 0;  // The result of a matrix with a smaller norm shrinks in proportion.
  double min_scale = 0;   // A floor under Gelfand's bound, which shrinks in that proportion too.
};

// Multiplies in two steps, because 2^-exponent alone is out of range for subnormal input.
struct Multiplier {
  double first = 1;
  double second = 1;
};

// Brings a finite, positive `largest` near 1.
CANS_INLINE Multiplier UnitMultiplier(double largest) {
  int exponent = 0;
  frexp(largest, &exponent);
  return {ldexp(1.0, -(exponent / 2)), ldexp(1.0, exponent / 2 - exponent)};
}

// Applies `scaling` to a matrix whose Frobenius norm is `norm` once multiplied by `unit`.
CANS_INLINE Multiplier FinalMultiplier(const Scaling& scaling, Multiplier unit, double norm) {
  if (scaling.rule == Scaling::Rule::kNone) return {};
  if (scaling.rule == Scaling::Rule::kFrobenius) {
    const double divisor = scaling.safety_factor * norm;
    if (divisor < scaling.min_norm * unit.first * unit.second) return {1, 1 / scaling.min_norm};
    return {unit.first, unit.second / divisor};
  }
  // A norm in [64, 128) keeps both X and XᵀX among the normal numbers of f16.
  int exponent = 0;
  frexp(norm, &exponent);
  return {unit.first, ldexp(unit.second, 7 - exponent)};
}

// For a matrix whose Frobenius norm is `norm` once multiplied by `unit`.
CANS_INLINE void SetDamping(const Scaling& scaling, Multiplier unit, double norm,
                            MatrixState& state) {
  const double threshold = scaling.damp_below * unit.first * unit.second;
  state.damping = norm < threshold ? norm / threshold : 1;
  state.least_scale = scaling.min_scale * state.damping;
}

// A number in [−1, 1) that looks random, but depends on its arguments alone (by SplitMix64).
CANS_INLINE double Uniform(int seed, int64_t row, int64_t col) {
  auto bits = static_cast<uint64_t>(seed);
  for (int round = 0; round < 2; ++round) {
    bits += (static_cast<uint64_t>(round == 0 ? row : col) + 1) * 0x9e3779b97f4a7c15U;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9U;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebU;
    bits ^= bits >> 31;
  }
  return static_cast<double>(bits >> 11) * 0x1p-52 - 1;
}

// Changes an entry x by up to size·(|x| + least).
struct Noise {
  double size;
  Coefficient least;
  int seed;

  CANS_INLINE double AddTo(double x, const MatrixState& state, int64_t row, int64_t col) const {
    return x + size * (fabs(x) + least.For(state)) * Uniform(seed, row, col);
  }
};

}  // namespace cans
