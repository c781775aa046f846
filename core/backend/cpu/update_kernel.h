// An optimizer's changes to 16-bit weights, each in one pass, written once for every instruction
// set. The arithmetic is in f32, and results are rounded at random.
#pragma once

#include "core/backend/cpu/simd.h"
#include "core/backend/cpu/updates.h"
#include "core/base/constants.h"

namespace cans::cpu {

template <typename Isa>
class UpdateKernel {
  static constexpr int64_t kRun = 512;  // Entries whose f32 copies stay in the nearest cache.

  // An operand with its hashes. An entry's is the exclusive or of those of its indices. The last
  // axes make a row, whose hashes are kept if it is short enough.
  class Writer {
   public:
    explicit Writer(const Operand& of) : operand(of), split_(of.rank) {
      if (of.dtype == DType::kF32) return;
      kept_[0] = of.rank == 0 ? static_cast<uint32_t>(of.seed >> 32) : 0;
      for (; split_ > 0 && cols_ * Length(split_ - 1) <= kKept; cols_ *= Length(--split_)) {
        const int64_t axis = split_ - 1;
        if (cols_ == 1) {
          Along(axis, 0, Length(axis), kept_[0], kept_);
          continue;
        }
        for (int64_t index = Length(axis) - 1; index >= 0; --index) {
          uint32_t own = 0;
          Along(axis, index, 1, 0, &own);
          for (int64_t i = 0; i < cols_; ++i) kept_[index * cols_ + i] = kept_[i] ^ own;
        }
      }
      if (split_ == of.rank && of.rank > 0) cols_ = Length(--split_);
    }

    void Fill(int64_t begin, int64_t count, uint32_t* __restrict hashes) const {
      int64_t row = begin / cols_, col = begin % cols_;
      for (int64_t done = 0; done < count; ++row, col = 0) {
        uint32_t of_row = 0;
        for (int64_t axis = split_ - 1, rest = row; axis >= 0; rest /= Length(axis--))
          Along(axis, rest % Length(axis), 1, of_row, &of_row);
        const int64_t length = Min(count - done, cols_ - col);
        if (cols_ > kKept) {
          Along(split_, col, length, of_row, hashes + done);
        } else {
          for (int64_t i = 0; i < length; ++i) hashes[done + i] = of_row ^ kept_[col + i];
        }
        done += length;
      }
    }

    const Operand& operand;

   private:
    static constexpr int64_t kKept = 4096;

    CANS_INLINE int64_t Length(int64_t axis) const { return operand.axes[axis].second; }

    // The hashes of `count` indices of an axis, each combined with `other`.
    CANS_INLINE void Along(int64_t axis, int64_t index, int64_t count, uint32_t other,
                           uint32_t* out) const {
      const uint64_t first =
          SplitMix(operand.seed + axis) + (operand.axes[axis].first + index) * kGolden;
      for (int64_t i = 0; i < count; ++i)
        out[i] = other ^ static_cast<uint32_t>(SplitMix(first + i * kGolden) >> 32);
    }

    int64_t split_;  // The row's first axis.
    int64_t cols_ = 1;
    alignas(64) uint32_t kept_[kKept];
  };

 public:
  static void Blend(const BlendTask& task, int64_t begin, int64_t end) {
    alignas(64) float target[kRun], source[kRun];
    Writer out(task.target);
    for (; begin < end; begin += kRun) {
      const int64_t count = Min(kRun, end - begin);
      Load(task.target, begin, count, target);
      Load(task.source, begin, count, source);
      // Zero times NaN is NaN.
      if (task.take == 0) __builtin_memset(source, 0, sizeof(source));
      for (int64_t i = 0; i < count; ++i)
        target[i] = Fma(source[i], task.take, target[i] * task.keep);
      Store(target, begin, count, out);
    }
  }

  static void AdamW(const AdamWTask& task, int64_t begin, int64_t end) {
    alignas(64) float w[kRun], g[kRun], m[kRun], v[kRun];
    Writer weight(task.weight), first(task.first), second(task.second);
    for (; begin < end; begin += kRun) {
      const int64_t count = Min(kRun, end - begin);
      Load(task.weight, begin, count, w);
      Load(task.gradient, begin, count, g);
      Load(task.first, begin, count, m);
      Load(task.second, begin, count, v);
      for (int64_t i = 0; i < count; ++i) {
        m[i] = Fma(g[i] - m[i], task.first_share, m[i]);
        v[i] = Fma(g[i] * task.second_share, g[i], v[i] * task.beta2);
        const float divisor = Fma(__builtin_sqrtf(v[i]), task.correction, task.eps);
        w[i] = Fma(m[i] / divisor, task.take, w[i] * task.keep);
      }
      Store(w, begin, count, weight);
      Store(m, begin, count, first);
      Store(v, begin, count, second);
    }
  }

 private:
  static CANS_INLINE int64_t Min(int64_t a, int64_t b) { return a < b ? a : b; }

  // Spelt out, so that an entry gets the same bits wherever a shard's edge falls.
  static CANS_INLINE float Fma(float a, float b, float c) {
    return kFmaBytes > 0 ? __builtin_fmaf(a, b, c) : a * b + c;
  }

  static void Load(const Operand& from, int64_t begin, int64_t count, float* __restrict to) {
    WithElement(from.dtype, [&](auto element) {
      const auto* values = static_cast<const decltype(element)*>(from.data) + begin;
      for (int64_t i = 0; i < count; ++i) to[i] = static_cast<float>(Widen(values[i]));
    });
  }

  static void Store(const float* from, int64_t begin, int64_t count, Writer& to) {
    if (to.operand.dtype == DType::kBF16) return StoreAtRandom<BF16>(from, begin, count, to);
    if (to.operand.dtype == DType::kF16) return StoreAtRandom<F16>(from, begin, count, to);
    __builtin_memcpy(static_cast<float*>(to.operand.data) + begin, from, count * sizeof(float));
  }

  template <typename E>
  static void StoreAtRandom(const float* from, int64_t begin, int64_t count, Writer& to) {
    alignas(64) uint32_t hashes[kRun];
    to.Fill(begin, count, hashes);
    E* __restrict const out = static_cast<E*>(to.operand.data) + begin;
    for (int64_t i = 0; i < count; ++i) out[i] = Rounded<E>(from[i], hashes[i] * kScrambler);
  }

  // Adds the noise's high bits below the last place, and cuts those places off.
  template <typename E>
  static CANS_INLINE E Rounded(float value, uint32_t noise) {
    const auto bits = BitCast<uint32_t>(value);
    const uint32_t magnitude = bits & 0x7fffffffU;
    const bool nan = magnitude > 0x7f800000U;
    if constexpr (std::is_same_v<E, BF16>) {
      return {static_cast<uint16_t>((nan ? 0x7fc00000U : bits + (noise >> 16)) >> 16)};
    } else {
      // Subnormals are spaced like the least normal numbers, so they are rounded among those.
      const uint32_t lift = magnitude < 0x38800000U ? 0x38800000U : 0U;
      const auto lifted = BitCast<uint32_t>(BitCast<float>(magnitude) + BitCast<float>(lift));
      const uint32_t bias = lift != 0 ? lift : 0x38000000U;
      const uint32_t finite = (lifted + (noise >> 19) - bias) >> 13;
      const uint32_t special = nan ? 0x7e00U : 0x7c00U;
      return {
          static_cast<uint16_t>((finite >= 0x7c00U ? special : finite) | ((bits >> 16) & 0x8000U))};
    }
  }
};

}  // namespace cans::cpu
