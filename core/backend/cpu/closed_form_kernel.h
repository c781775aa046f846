// The polar factor and the nearest rotation of 2 × 2 and 3 × 3 matrices, in closed form. One
// matrix is in each lane, in f64. docs/method.md has the formulas, and why the guards suffice.
#pragma once

#include "core/backend/cpu/lane_matrices.h"

namespace cans::cpu {

template <typename Isa>
class ClosedFormKernel {
  using M = LaneMatrices<Isa, double>;
  using Vector = typename M::Vector;
  using Mask = typename M::Mask;
  using Verdict = LaneResult::Verdict;

  static constexpr double kLeastZeta = 1e-6;  // Over f·λ.
  // Halley's method triples the digits. So a step this small, over ζ / f, is the last.
  static constexpr double kLastStep = 1e-5;
  static constexpr int kMostSteps = 20;

 public:
  static void Run(HostShape shape, const LaneOptions& options, LaneBatch batch) {
    for (size_t first = 0; first < batch.count; first += M::kLanes) {
      M m(shape, options.goal, batch, first);
      shape.cols == 2 ? Factor<2>(m, options) : Factor<3>(m, options);
    }
  }

 private:
  template <int kN>
  static CANS_INLINE void Factor(M& m, const LaneOptions& options) {
    Vector f = {};
    for (int i = 0; i < kN * kN; ++i) f += m.a[i] * m.a[i];
    Mask sure = kN == 2 ? InPlane(m) : InSpace(m, f);
    if (m.shape.dtype != DType::kF64) m.Round();
    Vector gram[kN * kN], squares = {};
    Multiply<kN, true>(m.x, m.x, gram);
    for (int i = 0; i < kN; ++i) gram[i * kN + i] -= 1;
    for (const Vector& entry : gram) squares += entry * entry;
    const Vector residual = M::Root(squares), scale = M::Root(f) * m.unit;
    // In 16 bits, the rounding alone takes most of the tolerance.
    sure &= residual <= options.tolerance / (m.shape.dtype < DType::kF32 ? 1 : 8);
    m.Store([&](int64_t i) {
      const Verdict doubt = m.usual[i] != 0 ? Verdict::kDoubtful : Verdict::kUnusual;
      return LaneResult{sure[i] != 0 ? Verdict::kConverged : doubt, 0, scale[i], 0, residual[i]};
    });
  }

  // a·b, or aᵀ·b.
  template <int kN, bool kTransposed>
  static CANS_INLINE void Multiply(const Vector* a, const Vector* b, Vector* out) {
#pragma GCC unroll 9
    for (int each = 0; each < kN * kN; ++each) {
      const int i = each / kN, j = each % kN;
      Vector sum = {};
      for (int k = 0; k < kN; ++k) sum += a[kTransposed ? k * kN + i : i * kN + k] * b[k * kN + j];
      out[each] = sum;
    }
  }

  // A is a multiple of a rotation plus a multiple of a reflection. U is the larger part.
  static CANS_INLINE Mask InPlane(M& m) {
    const Vector* const a = m.a;
    const Mask reflects = m.goal == Goal::kRotation ? Mask{} : Mask(a[0] * a[3] < a[1] * a[2]);
    const Vector c = reflects ? a[0] - a[3] : a[0] + a[3];
    const Vector s = reflects ? a[2] + a[1] : a[2] - a[1];
    const Vector square = c * c + s * s, reciprocal = 1 / M::Root(square);
    m.x[0] = c * reciprocal;
    m.x[2] = s * reciprocal;
    m.x[1] = reflects ? m.x[2] : -m.x[2];
    m.x[3] = reflects ? -m.x[0] : m.x[0];
    return square > 1e-200;
  }

  static CANS_INLINE Mask InSpace(M& m, Vector f) {
    const Vector* const a = m.a;
    Vector cofactors[9], c = {};
#pragma GCC unroll 9
    for (int each = 0; each < 9; ++each) {
      const auto at = [&](int i, int j) { return a[(each / 3 + i) % 3 * 3 + (each + j) % 3]; };
      cofactors[each] = at(1, 1) * at(2, 2) - at(1, 2) * at(2, 1);
      c += cofactors[each] * cofactors[each];
    }
    Vector d = a[0] * cofactors[0] + a[1] * cofactors[1] + a[2] * cofactors[2];
    const Mask reflects = m.goal == Goal::kRotation ? Mask{} : Mask(d < 0);
    d = reflects ? -d : d;

    // λ comes down to the quartic's largest root. A lane that has finished is left as it is.
    Vector lambda = M::Root(f + 2 * M::Root(d < 0 ? c : 3 * c));
    Vector kappa, zeta;
    Mask active = ~Mask{}, apart;
    for (int step = 0;; ++step) {
      kappa = (lambda * lambda - f) / 2;
      zeta = kappa * lambda - d;
      const Vector bend = lambda * lambda + kappa;
      apart = (zeta > kLeastZeta * f * lambda) & (lambda > 0) & (bend > 0);
      active &= apart;
      if (step == kMostSteps || !M::Any(active)) break;
      const Vector value = kappa * kappa - 2 * d * lambda - c;
      const Vector change = 2 * value * zeta / (4 * zeta * zeta - value * bend);
      lambda = active ? lambda - change : lambda;
      active &= M::Magnitude(change) * f > kLastStep * zeta;
    }

    Vector gram[9], cubed[9];
    Multiply<3, true>(a, a, gram);
    Multiply<3, false>(a, gram, cubed);
    const Vector reciprocal = 1 / zeta, signed_lambda = reflects ? -lambda : lambda;
    for (int i = 0; i < 9; ++i)
      m.x[i] = ((kappa + f) * a[i] - cubed[i] + signed_lambda * cofactors[i]) * reciprocal;
    const Mask sure = apart & ~active;
    if (m.shape.dtype != DType::kF64) return sure;
    Refine(m, kappa, reciprocal);
    if (m.goal == Goal::kRotation) return sure;
    // If rounding may have chosen d's sign, σ₃ must be too small to matter.
    return sure & ((d > 0x1p-49 * f * lambda) | (zeta > 0.01 * f * lambda));
  }

  // A step of Newton-Schulz, and then the small turn that makes RᵀA symmetric.
  static CANS_INLINE void Refine(M& m, Vector kappa, Vector reciprocal) {
    Vector square[9], r[9];
    Multiply<3, true>(m.x, m.x, square);
    for (int i = 0; i < 3; ++i) square[4 * i] -= 1;
    Multiply<3, false>(m.x, square, r);
    for (int i = 0; i < 9; ++i) r[i] = m.x[i] - r[i] / 2;

    Vector h[9], turn[3];
    Multiply<3, true>(r, m.a, h);
    Multiply<3, false>(h, h, square);
    const Vector axial[] = {h[7] - h[5], h[2] - h[6], h[3] - h[1]};
    for (int i = 0; i < 3; ++i) {
      Vector sum = kappa * axial[i];
      for (int j = 0; j < 3; ++j) sum += square[3 * i + j] * axial[j];
      turn[i] = sum * reciprocal;
    }
#pragma GCC unroll 9
    for (int each = 0; each < 9; ++each) {
      const int row = each / 3 * 3, next = (each + 1) % 3, last = (each + 2) % 3;
      m.x[each] = r[each] + (r[row + next] * turn[last] - r[row + last] * turn[next]);
    }
  }
};

}  // namespace cans::cpu
