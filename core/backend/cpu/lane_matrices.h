// Tiny matrices, one in each lane of a vector: how they come from the host, and go back to it.
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa, typename T>
struct LaneMatrices {
  using S = typename Simd<Isa, T>::Register;
  using Vector = typename S::Vector;
  using Mask = decltype(Vector{} < Vector{});
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr int kMostEntries = kSingle ? kMaxLaneRows * kMaxLaneCols : kMaxLaneEntriesInF64;
  static constexpr int kOverrun = 3;  // So many zeros follow X, and may be read.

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

  // Takes a vector's worth of the batch from `first` on, and scales each by a power of two.
  LaneMatrices(HostShape host_shape, Goal wanted, LaneBatch batch, size_t first)
      : shape(host_shape),
        goal(wanted),
        batch_(batch),
        first_(first),
        used_(S::Min(kLanes, static_cast<int64_t>(batch.count - first))) {
    WithElement(shape.dtype, [&](auto e) { Load<decltype(e)>(); });
  }

  // Calls body(index in X, index on the host).
  template <typename Body>
  CANS_INLINE void ForEntries(Body body) const {
    const int64_t rows = shape.transposed ? shape.rows : 1;
    const int64_t cols = shape.transposed ? shape.cols : shape.rows * shape.cols;
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < cols; ++j) body(i * cols + j, j * rows + i);
    }
  }

  // Leaves X with the values that the host's type can hold.
  void Round() {
    WithElement(shape.dtype, [&](auto e) {
      for (int64_t i = 0; i < shape.rows * shape.cols; ++i) {
        T values[kLanes];
        S::Store(values, x[i]);
#pragma GCC unroll 1
        for (T& value : values) value = static_cast<T>(Widen(Narrow<decltype(e)>(value)));
        x[i] = S::Load(values);
      }
    });
  }

  // Records result(lane) for each matrix, and writes the factors of those that have converged.
  template <typename Describe>
  CANS_INLINE void Store(Describe result) const {
    for (int64_t i = 0; i < used_; ++i) batch_.results[first_ + i] = result(i);
    WithElement(shape.dtype, [&](auto e) { Write<decltype(e)>(); });
  }

  // Both are tall and row-major. A is kept only for a goal that needs it.
  Vector x[kMostEntries + kOverrun];
  Vector a[kSingle ? 1 : kMostEntries];
  Vector unit;  // What they were divided by.
  // A matrix that is zero, not finite or near the ends of the range is unusual. It is left to the
  // general path, and stands here as zeros.
  Mask usual;
  const HostShape shape;
  const Goal goal;

 private:
  // No entry of H is over 23 times A's largest.
  T Limit() const {
    if (HasHermitian(goal) && shape.dtype == DType::kF16) return 0x1p10;
    const bool narrow = kSingle || (HasHermitian(goal) && shape.dtype != DType::kF64);
    return narrow ? T{0x1p100} : static_cast<T>(0x1p900);
  }

  template <typename E>
  void Load() {
    const T limit = Limit();
    Vector largest = {};
    Mask finite = ~Mask{};
    const E* from[kLanes];
    S::ForLanes([&](int i) {
      from[i] = reinterpret_cast<const E*>(batch_.inputs[first_ + (i < used_ ? i : 0)]);
    });
    ForEntries([&](int64_t index, int64_t at) {
      Vector v;
      S::ForLanes([&](int i) { v[i] = static_cast<T>(Widen(from[i][at])); });
      finite &= Magnitude(v) < limit;
      largest = Max(largest, Magnitude(v));
      x[index] = v;
    });
    const Mask kept = usual =
        finite & (largest > (kSingle ? T{0x1p-80} : static_cast<T>(0x1p-900)));
    using Words = typename S::Words;
    const auto exponent = reinterpret_cast<Words>(S::Broadcast(__builtin_inf()));
    unit = reinterpret_cast<Vector>(reinterpret_cast<Words>(largest) & exponent);
    const Vector factor = 1 / unit;
    const int64_t entries = shape.rows * shape.cols;
    for (int64_t i = 0; i < entries; ++i) {
      x[i] = kept ? x[i] * factor : Vector{};
      if (!kSingle && goal != Goal::kFactor) a[i] = x[i];
    }
    for (int i = 0; i < kOverrun; ++i) x[entries + i] = Vector{};
  }

  // One of the host's matrices for each lane that has a result.
  template <typename E>
  class Destinations {
   public:
    CANS_INLINE Destinations(const LaneMatrices& m, std::byte* const* all) {
      S::ForLanes([&](int i) {
        const bool done = i < m.used_ &&
                          m.batch_.results[m.first_ + i].verdict == LaneResult::Verdict::kConverged;
        to_[i] = done ? reinterpret_cast<E*>(all[m.first_ + i]) : nullptr;
      });
    }

    template <typename... Index>
    CANS_INLINE void Put(Vector v, Index... at) const {
      T values[kLanes];
      E narrowed[kLanes];
      S::Store(values, v);
#pragma GCC unroll 1
      for (int i = 0; i < kLanes; ++i) narrowed[i] = Narrow<E>(values[i]);
      S::ForLanes([&](int i) {
        if (to_[i] != nullptr) ((to_[i][at] = narrowed[i]), ...);
      });
    }

   private:
    E* to_[kLanes];
  };

  template <typename E>
  void Write() const {
    const Destinations<E> factors(*this, batch_.outputs);
    ForEntries([&](int64_t index, int64_t at) { factors.Put(x[index], at); });
    if (kSingle || !HasHermitian(goal)) return;
    // H is XᵀA or A·Xᵀ.
    const bool inner = (goal == Goal::kLeft) == shape.transposed;
    const int64_t order = inner ? shape.cols : shape.rows, terms = inner ? shape.rows : shape.cols;
    const int64_t across = inner ? 1 : shape.cols, along = inner ? shape.cols : 1;
    const Destinations<E> hermitians(*this, batch_.hermitians);
    for (int64_t i = 0; i < order; ++i) {
      for (int64_t j = 0; j <= i; ++j) {
        Vector sum = {};
        for (int64_t k = 0; k < terms; ++k)
          sum += x[i * across + k * along] * a[j * across + k * along];
        hermitians.Put(sum * unit, i * order + j, j * order + i);
      }
    }
  }

  const LaneBatch batch_;
  const size_t first_;
  const int64_t used_;
};

}  // namespace cans::cpu
