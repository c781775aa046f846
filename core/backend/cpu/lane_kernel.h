// The polar factors of tiny matrices, one in each lane, written once for every instruction set.
//
// Each lane has its own interval, and takes the paper's best cubic for it, which has a closed form.
// The upper end is a true bound. The lower one comes from XᵀX, and while that cannot resolve it,
// the lane takes the steepest safe cubic and looks again. A lane that has finished is left as it
// is, so its bits do not depend on its neighbours.
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa, typename T>
class LaneKernel {
  using S = typename Simd<Isa, T>::Register;
  using Vector = typename S::Vector;
  using Words = typename S::Words;
  using Mask = decltype(Vector{} < Vector{});
  using Verdict = LaneResult::Verdict;
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr bool kSingle = sizeof(T) == 4;

  static constexpr T kRoundoff = kSingle ? 0x1p-24 : 0x1p-53;
  static constexpr T kCushion = 0.06;  // As in exact_policy.cc.
  static constexpr T kMargin = 1.002;
  static constexpr T kClose = 0.05;  // From this residual down, the step is Newton-Schulz's own.
  // A cushioned step multiplies by 2.4. These lift a thousandth of a roundoff until it is resolved.
  static constexpr int kMostBlindSteps = kSingle ? 20 : 35;
  static constexpr int kMostSteps = kMostBlindSteps + 30;

 public:
  static void Run(HostShape shape, const LaneOptions& options, LaneBatch batch) {
    for (size_t first = 0; first < batch.count; first += kLanes) {
      LaneKernel kernel(shape, options, S::Min(kLanes, static_cast<int64_t>(batch.count - first)));
      WithElement(shape.dtype, [&](auto e) { kernel.Load<decltype(e)>(batch.inputs + first); });
      kernel.Converge();
      WithElement(shape.dtype, [&](auto e) {
        kernel.Store<decltype(e)>(batch.outputs + first, batch.results + first);
      });
    }
  }

 private:
  LaneKernel(HostShape shape, const LaneOptions& options, int64_t used)
      : shape_(shape), options_(options), used_(used) {}

  static CANS_INLINE Vector Max(Vector a, Vector b) { return a > b ? a : b; }
  static CANS_INLINE Vector Magnitude(Vector v) { return Max(v, -v); }

  static CANS_INLINE Vector Root(Vector v) {
    T values[kLanes];
    S::Store(values, v);
#pragma GCC unroll 1
    for (T& x : values) x = kSingle ? __builtin_sqrtf(static_cast<float>(x)) : __builtin_sqrt(x);
    return S::Load(values);
  }

  static CANS_INLINE bool Any(Mask mask) {
    typename S::Word any = 0;
    S::ForLanes([&](int lane) { any |= mask[lane]; });
    return any != 0;
  }

  // Calls body(entry of X, index on the host).
  template <typename Body>
  CANS_INLINE void ForEntries(Body body) {
    for (int64_t i = 0; i < shape_.rows; ++i) {
      for (int64_t j = 0; j < shape_.cols; ++j) {
        body(x_[i][j], shape_.transposed ? j * shape_.rows + i : i * shape_.cols + j);
      }
    }
  }

  // Scales by a power of two. A matrix that is zero, not finite or near the ends of the range is
  // unusual, and is left to the general path.
  template <typename E>
  void Load(const std::byte* const* inputs) {
    Vector largest = {};
    Mask finite = ~Mask{};
    const E* from[kLanes];
    S::ForLanes([&](int i) { from[i] = reinterpret_cast<const E*>(inputs[i < used_ ? i : 0]); });
    ForEntries([&](Vector& x, int64_t at) {
      Vector v;
      S::ForLanes([&](int i) { v[i] = static_cast<T>(Widen(from[i][at])); });
      finite &= Magnitude(v) < (kSingle ? T{0x1p100} : static_cast<T>(0x1p900));
      largest = Max(largest, Magnitude(v));
      x = v;
    });
    usual_ = finite & (largest > (kSingle ? T{0x1p-80} : static_cast<T>(0x1p-900)));
    const auto exponent = reinterpret_cast<Words>(S::Broadcast(__builtin_inf()));
    unit_ = reinterpret_cast<Vector>(reinterpret_cast<Words>(largest) & exponent);
    const Vector factor = 1 / unit_;
    ForEntries([&](Vector& x, int64_t) { x = usual_ ? x * factor : Vector{}; });
    if (options_.noise == 0) return;
    const auto least = static_cast<T>(1 / __builtin_sqrt(static_cast<double>(shape_.rows)));
    ForEntries([&](Vector& x, int64_t at) {
      x += (Magnitude(x) + least) * static_cast<T>(options_.noise * Uniform(options_.seed, at, 0));
    });
  }

  template <int kN = 1>
  void Converge() {
    if constexpr (kN < kMaxLaneCols) {
      if (shape_.cols != kN) return Converge<kN + 1>();
    }
    Iterate<kN>();
  }

  template <int kN>
  __attribute__((noinline)) void Iterate() {
    const auto target = static_cast<T>(options_.target);
    const Vector one = S::Broadcast(1);
    Vector g[kN][kN];
    Gram(g);
    Vector upper = Root(Spread(g).upper);
    Vector lower = {};
    Mask active = usual_;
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
    if (shape_.dtype != (kSingle ? DType::kF32 : DType::kF64)) {
      WithElement(shape_.dtype, [&](auto e) { Round<decltype(e)>(); });
      Gram(g);
    }
    residual_ = Root(Deviation(g, one));
  }

  template <typename E>
  __attribute__((noinline)) void Round() {
    ForEntries([&](Vector& x, int64_t) {
      T values[kLanes];
      S::Store(values, x);
#pragma GCC unroll 1
      for (T& value : values) value = static_cast<T>(Widen(Narrow<E>(value)));
      x = S::Load(values);
    });
  }

  // The lower triangle of XᵀX.
  template <int kN>
  CANS_INLINE void Gram(Vector (&g)[kN][kN]) const {
    for (int i = 0; i < kN; ++i) {
      Vector sums[kN] = {};
      for (int64_t k = 0; k < shape_.rows; ++k) {
        for (int j = 0; j <= i; ++j) sums[j] += x_[k][i] * x_[k][j];
      }
      for (int j = 0; j <= i; ++j) g[i][j] = sums[j];
    }
  }

  // ‖G − shift·I‖_F²
  template <int kN>
  static CANS_INLINE Vector Deviation(const Vector (&g)[kN][kN], Vector shift) {
    Vector on = {};
    Vector off = {};
    for (int i = 0; i < kN; ++i) {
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
  static CANS_INLINE Bounds Spread(const Vector (&g)[kN][kN]) {
    Vector mean = {};
    for (int i = 0; i < kN; ++i) mean += g[i][i] * T{1.0 / kN};
    const Vector radius = Root(Deviation(g, mean) * T{(kN - 1.0) / kN});
    return {mean - radius, mean + radius};
  }

  // A lower bound on σ_min, or zero. With G = L·D·Lᵀ, the trace of G⁻¹ is at least 1 / σ_min².
  template <int kN>
  static CANS_INLINE Vector Smallest(const Vector (&g)[kN][kN], Vector upper) {
    const Vector noise = 16 * kRoundoff * upper * upper;
    Vector inverse[kN][kN];  // Of L. Each row is made orthogonal to those above it, under G.
    Vector images[kN][kN];   // Those rows times G, over their pivots.
    Vector trace = {};
    Mask resolved = ~Mask{};
    for (int i = 0; i < kN; ++i) {
      for (int j = 0; j <= i; ++j) inverse[i][j] = S::Broadcast(i == j ? 1 : 0);
      for (int j = i; j < kN; ++j) images[i][j] = g[j][i];
      for (int k = 0; k < i; ++k) {
        const Vector factor = images[k][i];
        for (int j = 0; j <= k; ++j) inverse[i][j] -= factor * inverse[k][j];
        for (int j = i; j < kN; ++j) images[i][j] -= factor * images[k][k] * images[k][j];
      }
      resolved &= images[i][i] > noise;
      const Vector reciprocal = 1 / Max(images[i][i], noise);
      for (int j = i + 1; j < kN; ++j) images[i][j] *= reciprocal;
      for (int j = 0; j <= i; ++j) trace += inverse[i][j] * inverse[i][j] * reciprocal;
    }
    const Vector least = Max(1 / trace, Spread(g).lower) - noise;
    return Root((resolved & (least > noise)) ? least : Vector{});
  }

  // X ← X + X·((linear − 1)·I − cubic·G), which near the end rounds only a small correction.
  template <int kN>
  CANS_INLINE void Step(Vector (&g)[kN][kN], Vector linear, Vector cubic, Mask active) {
    for (int i = 0; i < kN; ++i) {
      for (int j = 0; j < i; ++j) g[j][i] = g[i][j] *= -cubic;
      g[i][i] = linear - 1 - cubic * g[i][i];
    }
    for (int64_t k = 0; k < shape_.rows; ++k) {
      Vector sums[kN] = {};
      for (int i = 0; i < kN; ++i) {
        for (int j = 0; j < kN; ++j) sums[j] += x_[k][i] * g[i][j];
      }
      for (int j = 0; j < kN; ++j) x_[k][j] = active ? x_[k][j] + sums[j] : x_[k][j];
    }
  }

  template <typename E>
  void Store(std::byte* const* outputs, LaneResult* results) {
    for (int64_t i = 0; i < used_; ++i) {
      results[i] = {VerdictOf(i), static_cast<int>(steps_[i]), double{scale_[i]} * unit_[i],
                    lower_[i], residual_[i]};
      if (results[i].verdict != Verdict::kConverged) continue;
      E* const to = reinterpret_cast<E*>(outputs[i]);
      ForEntries([&](const Vector& x, int64_t at) { to[at] = Narrow<E>(x[i]); });
    }
  }

  CANS_INLINE Verdict VerdictOf(int64_t i) const {
    if (usual_[i] == 0) return Verdict::kUnusual;
    if (options_.max_condition > 0 && lower_[i] * options_.max_condition < 1) {
      return Verdict::kIllConditioned;
    }
    if (singular_[i] != 0) return Verdict::kSingular;
    return residual_[i] <= options_.tolerance ? Verdict::kConverged : Verdict::kUnusual;
  }

  Vector x_[kMaxLaneRows][kMaxLaneCols];
  Vector unit_, scale_, residual_;
  Vector lower_ = S::Broadcast(1);  // Over the scale. Zero if the input's XᵀX did not resolve it.
  Mask usual_;
  Mask singular_ = {};
  Mask steps_ = {};
  const HostShape shape_;
  const LaneOptions options_;
  const int64_t used_;
};

}  // namespace cans::cpu
