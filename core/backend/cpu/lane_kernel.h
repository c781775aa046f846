// The polar factors of tiny matrices, one in each lane, written once for every instruction set.
//
// Each lane has its own interval, and takes the paper's best cubic for it, which has a closed form.
// The upper end is a true bound. The lower one comes from XᵀX, and while that cannot resolve it,
// the lane takes the steepest safe cubic and looks again. A lane that has finished is left as it
// is, so its bits do not depend on its neighbours.
#pragma once

#include "core/backend/cpu/lane_reflection.h"

namespace cans::cpu {

template <typename Isa, typename T>
class LaneKernel : LaneMatrices<Isa, T> {
  using M = LaneMatrices<Isa, T>;
  using M::Any, M::kSingle, M::Magnitude, M::Max, M::Root, M::shape, M::usual, M::x;
  using typename M::S, typename M::Vector, typename M::Mask;
  using Verdict = LaneResult::Verdict;

  static constexpr T kRoundoff = kSingle ? 0x1p-24 : 0x1p-53;
  static constexpr T kCushion = 0.06;  // As in exact_policy.cc.
  static constexpr T kMargin = 1.002;
  static constexpr T kClose = 0.05;  // From this residual down, the step is Newton-Schulz's own.
  // A cushioned step multiplies by 2.4. These lift a thousandth of a roundoff until it is resolved.
  static constexpr int kMostBlindSteps = kSingle ? 20 : 35;
  static constexpr int kMostSteps = kMostBlindSteps + 30;

 public:
  static void Run(HostShape host_shape, const LaneOptions& options, LaneBatch batch) {
    for (size_t first = 0; first < batch.count; first += M::kLanes) {
      LaneKernel kernel(host_shape, options, batch, first);
      if (options.noise != 0) kernel.Perturb();
      kernel.Converge();
      kernel.Store([&](int64_t lane) { return kernel.ResultOf(lane); });
    }
  }

 private:
  LaneKernel(HostShape host_shape, const LaneOptions& options, LaneBatch batch, size_t first)
      : M(host_shape, options.goal, batch, first), options_(options) {}

  // There is code for each number of columns up to kMostUnrolled. In f64, one more copy takes the
  // rest, with its sums a block at a time.
  static constexpr int kMostUnrolled = kSingle ? kMaxLaneCols : 5;
  template <int kN>
  static constexpr int kBlock = kN <= kMostUnrolled ? kN : M::kOverrun + 1;

  template <int kN>
  CANS_INLINE int Cols() const {
    return kN <= kMostUnrolled ? kN : static_cast<int>(shape.cols);
  }

  void Perturb() {
    const auto least = static_cast<T>(1 / __builtin_sqrt(static_cast<double>(shape.rows)));
    this->ForEntries([&](int64_t i, int64_t at) {
      x[i] += (Magnitude(x[i]) + least) *
              static_cast<T>(options_.noise * Uniform(options_.seed, at, 0));
    });
  }

  template <int kN = 1>
  void Converge() {
    if constexpr (kN < kMostUnrolled) {
      if (shape.cols != kN) return Converge<kN + 1>();
    } else if constexpr (!kSingle) {
      if (shape.cols != kN) return Iterate<kMaxLaneColsInF64>();
    }
    Iterate<kN>();
  }

  template <int kN>
  __attribute__((noinline)) void Iterate() {
    const auto target = static_cast<T>(options_.target);
    const Vector one = S::Broadcast(1);
    Vector g[kN][kN] = {};
    Gram(g);
    Vector upper = Root(Spread(g).upper);
    Vector lower = {};
    Mask active = usual;
    scale_ = upper;
    for (int step = 0; step < kMostSteps; ++step) {
      residual_ = Deviation(g, one);
      active &= residual_ > target * target;
      if (const Mask blind = active & (lower == 0); Any(blind)) {
        lower = blind ? Smallest(g, upper) : lower;
        if (step == 0) lower_ = blind ? lower / upper : lower_;
        if (step == kMostBlindSteps) singular_ = blind & (lower == 0);
        active &= ~singular_;
      }
      if (!Any(active)) break;

      const Vector a = Max(lower, kCushion * upper);
      const Vector b = kMargin * upper;
      const Vector e = (a * a + a * b + b * b) * T{1.0 / 3};
      const Vector peak = 2 * e * Root(e);
      const Mask close = residual_ < kClose * kClose;
      const Vector cubic = close ? one / 2 : 2 / (peak + a * b * (a + b));
      const Vector linear = close ? 3 * cubic : 3 * e * cubic;
      Step(g, linear, cubic, active);
      lower *= linear - cubic * lower * lower;
      upper = close ? one : cubic * peak;
      steps_ -= active;
      Gram(g);
    }
    const bool rounds = shape.dtype != (kSingle ? DType::kF32 : DType::kF64);
    const bool turns = options_.goal == Goal::kRotation;
    if constexpr (!kSingle) {
      if (turns) LaneReflection<Isa>::Undo(*this);
    }
    if (rounds) this->Round();
    if (rounds || turns) Gram(g);
    residual_ = Root(Deviation(g, one));
  }

  // The lower triangle of XᵀX.
  template <int kN>
  CANS_INLINE void Gram(Vector (&g)[kN][kN]) const {
    const int n = Cols<kN>();
    for (int i = 0; i < n; ++i) {
      for (int first = 0; first <= i; first += kBlock<kN>) {
        const int width = kN <= kMostUnrolled ? i + 1 : kBlock<kN>;
        Vector sums[kBlock<kN>] = {};
        for (int64_t k = 0; k < shape.rows; ++k) {
          for (int j = 0; j < width; ++j) sums[j] += x[k * n + i] * x[k * n + first + j];
        }
        for (int j = 0; j < width; ++j) g[i][first + j] = sums[j];
      }
    }
  }

  // ‖G − shift·I‖_F²
  template <int kN>
  CANS_INLINE Vector Deviation(const Vector (&g)[kN][kN], Vector shift) const {
    Vector on = {};
    Vector off = {};
    for (int i = 0; i < Cols<kN>(); ++i) {
      on += (g[i][i] - shift) * (g[i][i] - shift);
      for (int j = 0; j < i; ++j) off += g[i][j] * g[i][j];
    }
    return on + 2 * off;
  }

  struct Bounds {
    Vector lower, upper;
  };

  // On G's eigenvalues: see EigenvalueRadius.
  template <int kN>
  CANS_INLINE Bounds Spread(const Vector (&g)[kN][kN]) const {
    const int n = Cols<kN>();
    Vector mean = {};
    for (int i = 0; i < n; ++i) mean += g[i][i] * static_cast<T>(1.0 / n);
    const Vector radius = Root(Deviation(g, mean) * static_cast<T>((n - 1.0) / n));
    return {mean - radius, mean + radius};
  }

  // A lower bound on σ_min, or zero. With G = L·D·Lᵀ, the trace of G⁻¹ is at least 1 / σ_min².
  template <int kN>
  CANS_INLINE Vector Smallest(const Vector (&g)[kN][kN], Vector upper) const {
    const int n = Cols<kN>();
    const Vector noise = 16 * kRoundoff * upper * upper;
    Vector inverse[kN][kN];  // Of L. Each row is made orthogonal to those above it, under G.
    Vector images[kN][kN];   // Those rows times G, over their pivots.
    Vector trace = {};
    Mask resolved = ~Mask{};
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j <= i; ++j) inverse[i][j] = S::Broadcast(i == j ? 1 : 0);
      for (int j = i; j < n; ++j) images[i][j] = g[j][i];
      for (int k = 0; k < i; ++k) {
        const Vector factor = images[k][i];
        for (int j = 0; j <= k; ++j) inverse[i][j] -= factor * inverse[k][j];
        for (int j = i; j < n; ++j) images[i][j] -= factor * images[k][k] * images[k][j];
      }
      resolved &= images[i][i] > noise;
      const Vector reciprocal = 1 / Max(images[i][i], noise);
      for (int j = i + 1; j < n; ++j) images[i][j] *= reciprocal;
      for (int j = 0; j <= i; ++j) trace += inverse[i][j] * inverse[i][j] * reciprocal;
    }
    const Vector least = Max(1 / trace, Spread(g).lower) - noise;
    return Root((resolved & (least > noise)) ? least : Vector{});
  }

  // X ← X + X·((linear − 1)·I − cubic·G), which near the end rounds only a small correction.
  template <int kN>
  CANS_INLINE void Step(Vector (&g)[kN][kN], Vector linear, Vector cubic, Mask active) {
    const int n = Cols<kN>();
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < i; ++j) g[j][i] = g[i][j] *= -cubic;
      g[i][i] = linear - 1 - cubic * g[i][i];
    }
    for (Vector* row = x; row < x + shape.rows * n; row += n) {
      Vector change[kN];
      for (int first = 0; first < n; first += kBlock<kN>) {
        Vector sums[kBlock<kN>] = {};
        for (int i = 0; i < n; ++i) {
          for (int j = 0; j < kBlock<kN>; ++j) sums[j] += row[i] * g[i][first + j];
        }
        for (int j = 0; j < kBlock<kN>; ++j) change[first + j] = sums[j];
      }
      for (int j = 0; j < n; ++j) row[j] = active ? row[j] + change[j] : row[j];
    }
  }

  CANS_INLINE LaneResult ResultOf(int64_t i) const {
    return {VerdictOf(i), static_cast<int>(steps_[i]), double{scale_[i]} * this->unit[i], lower_[i],
            residual_[i]};
  }

  CANS_INLINE Verdict VerdictOf(int64_t i) const {
    if (usual[i] == 0) return Verdict::kUnusual;
    if (options_.max_condition > 0 && lower_[i] * options_.max_condition < 1) {
      return Verdict::kIllConditioned;
    }
    if (singular_[i] != 0) return Verdict::kSingular;
    return residual_[i] <= options_.tolerance ? Verdict::kConverged : Verdict::kUnusual;
  }

  Vector scale_, residual_;
  Vector lower_ = S::Broadcast(1);  // Over the scale. Zero if the input's XᵀX did not resolve it.
  Mask singular_ = {};
  Mask steps_ = {};
  const LaneOptions options_;
};

}  // namespace cans::cpu
