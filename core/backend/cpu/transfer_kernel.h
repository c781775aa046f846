// Moves matrices between the host's layout and panels, written once for every instruction set.
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa, typename T>
class TransferKernel {
  using S = Simd<Isa, T>;
  using Vector = typename S::Vector;
  static constexpr int64_t kLanes = S::kLanes;
  using Words = typename S::Words;
  // The optimizers' case. The compiler would convert half a vector at a time, through memory.
  template <typename E>
  static constexpr bool kByHalves = std::is_same_v<E, BF16> && sizeof(T) == 4 && Isa::kBytes >= 32;

 public:
  static double Import(const ImportTask<T>& task, Block block) {
    return WithElement(task.shape.dtype, [&](auto element) {
      using E = decltype(element);
      return task.second == nullptr ? ImportAs<E, false>(task, block)
                                    : ImportAs<E, true>(task, block);
    });
  }

  static bool Export(Panels<T> from, Block block, HostShape shape, std::byte* to) {
    return WithElement(shape.dtype, [&](auto element) {
      return ExportAs(from, block, shape, reinterpret_cast<decltype(element)*>(to));
    });
  }

 private:
  // The host's part of one square of vectors. At an edge it has fewer rows or columns.
  struct Patch {
    CANS_INLINE bool whole() const { return rows == kLanes && cols == kLanes; }

    int64_t rows, cols;
    int64_t offset, pitch;  // In elements: of its corner, and between its rows.
  };

  // An edge goes through a whole square on the stack, so that the main loops have constant sizes.
  template <typename E>
  __attribute__((noinline)) static void CopyEdge(Patch patch, const E* from, int64_t from_pitch,
                                                 E* to, int64_t to_pitch) {
    for (int64_t i = 0; i < patch.rows; ++i)
      __builtin_memcpy(to + i * to_pitch, from + i * from_pitch, patch.cols * sizeof(E));
  }

  template <typename E>
  static CANS_INLINE const E* Whole(const std::byte* matrix, Patch patch, bool in_place, E* spare) {
    const E* const corner = reinterpret_cast<const E*>(matrix) + patch.offset;
    if (in_place) return corner;
    __builtin_memset(spare, 0, kLanes * kLanes * sizeof(E));
    CopyEdge(patch, corner, patch.pitch, spare, kLanes);
    return spare;
  }

  // Calls body(patch, square) in the host's order, and flush() after every few.
  template <typename Body, typename Flush>
  static CANS_INLINE void ForPatches(Panels<T> m, HostShape shape, Block block, Body body,
                                     Flush flush) {
    if (shape.transposed) block = {block.col, block.row, block.cols, block.rows};
    const int64_t rows = shape.transposed ? shape.cols : shape.rows;
    const int64_t cols = shape.transposed ? shape.rows : shape.cols;
    int done = 0;
    for (int64_t row = block.row; row < block.row + block.rows; row += kLanes) {
      for (int64_t col = block.col; col < block.col + block.cols; col += kLanes) {
        T* const square = shape.transposed ? S::At(m, col, row) : S::At(m, row, col);
        // The next sweep's square. No hardware prefetcher follows this many short streams.
        const T* const ahead = square + (shape.transposed ? m.stride : kLanes * kLanes);
        for (int64_t i = 0; i < kLanes * kLanes; i += 64 / sizeof(T))
          __builtin_prefetch(ahead + i, 0, 2);
        body(Patch{S::Min(kLanes, rows - row), S::Min(kLanes, cols - col), row * cols + col, cols},
             square);
        if (++done % 64 == 0) flush();
      }
    }
    flush();
  }

  template <typename E, bool kTwo>
  static double ImportAs(const ImportTask<T> task, Block block) {
    using Real = decltype(Widen(E{}) * T{});
    const auto weight = static_cast<Real>(task.weight);
    const auto second_weight = static_cast<Real>(task.second_weight);
    const auto m1 = static_cast<Real>(task.multiplier.first);
    const auto m2 = static_cast<Real>(task.multiplier.second);
    const int64_t entries = task.shape.rows * task.shape.cols;
    double total = 0;
    Vector squares = {};
    const auto import = [&](Patch patch, T * square) __attribute__((always_inline)) {
      E spare[2][kLanes * kLanes];
      // A narrow patch is read on into the matrix's next rows, and those lanes are then cleared.
      const bool in_place = patch.offset + (kLanes - 1) * patch.pitch + kLanes <= entries;
      const auto inside = S::LaneNumbers() < static_cast<typename S::Word>(patch.cols);
      const E* const first = Whole(task.first, patch, in_place, spare[0]);
      const E* const second = kTwo ? Whole(task.second, patch, in_place, spare[1]) : nullptr;
      const int64_t pitch = in_place ? patch.pitch : kLanes;
      Vector v[kLanes];
      Vector sum = {};
      S::ForLanes([&](int i) __attribute__((always_inline)) {
        const int64_t at = i * pitch;
        if constexpr (kByHalves<E> && !kTwo) {
          v[i] = weight * reinterpret_cast<Vector>(S::LoadHalves(first + at) << 16) * m1 * m2;
        } else {
          T row[kLanes];
#pragma GCC unroll 1
          for (int64_t j = 0; j < kLanes; ++j) {
            Real value = weight * Widen(first[at + j]);
            if constexpr (kTwo) value += second_weight * Widen(second[at + j]);
            row[j] = static_cast<T>(value * m1 * m2);
          }
          v[i] = S::Load(row);
        }
        v[i] = inside ? v[i] : Vector{};
        sum += v[i] * v[i];
      });
      squares += sum;
      if (task.drop_bits != 0)
        S::ForLanes([&](int i) { v[i] = S::DropBits(v[i], task.drop_bits); });
      if (task.shape.transposed) S::Transpose(v);
      S::ForLanes([&](int i) { S::Store(square + i * kLanes, v[i]); });
    };
    ForPatches(task.out, task.shape, block, import, [&] {
      total += S::Sum(squares);
      squares = Vector{};
    });
    return total;
  }

  template <typename E>
  static bool ExportAs(Panels<T> from, Block block, HostShape shape, E* to) {
    // The least magnitude that rounds to infinity.
    constexpr double kOverflow =
        std::is_same_v<E, F16> ? 65520 : (std::is_same_v<E, BF16> ? 0x1.ffp127 : 0x1.ffffffp127);
    const Vector limit =
        S::Broadcast(sizeof(E) < sizeof(T) ? static_cast<T>(kOverflow) : __builtin_inf());
    Words finite = ~Words{};
    const auto send = [&](Patch patch, const T* square) __attribute__((always_inline)) {
      Vector v[kLanes];
      S::ForLanes([&](int i) {
        v[i] = S::Load(square + i * kLanes);
        finite &= reinterpret_cast<Words>((v[i] < limit) & (v[i] > -limit));
      });
      if (shape.transposed) S::Transpose(v);
      E spare[kLanes * kLanes];
      E* const corner = patch.whole() ? to + patch.offset : spare;
      const int64_t pitch = patch.whole() ? patch.pitch : kLanes;
      S::ForLanes([&](int i) __attribute__((always_inline)) {
        if constexpr (kByHalves<E>) {  // It may spoil a NaN, but such a result is refused.
          S::StoreHalves(corner + i * pitch, reinterpret_cast<Words>(S::DropBits(v[i], 16)) >> 16);
        } else {
          T row[kLanes];
          S::Store(row, v[i]);
#pragma GCC unroll 1
          for (int64_t j = 0; j < kLanes; ++j) corner[i * pitch + j] = Narrow<E>(row[j]);
        }
      });
      if (!patch.whole()) CopyEdge(patch, spare, kLanes, to + patch.offset, patch.pitch);
    };
    ForPatches(from, shape, block, send, [] {});
    for (int lane = 0; lane < kLanes; ++lane) {
      if (finite[lane] == 0) return false;
    }
    return true;
  }
};

}  // namespace cans::cpu
