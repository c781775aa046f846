// The innermost loop of every product: a few rows of a few panels, summed in registers.
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

// With Isa::kRows, this many panels fill the registers: the sums, a row of b and one broadcast
// element of a.
inline constexpr int kTilePanels = 3;

// What an element of an operand holds.
enum class Element { kReal, kBf16Pair, kIntegerPair };

// The panels in the next strip, of `left`. Four go as two and two, because a tile one panel wide
// cannot hide the latency of a multiply-add.
CANS_INLINE int64_t StripPanels(int64_t left) {
  return left == kTilePanels + 1 ? 2 : (left < kTilePanels ? left : kTilePanels);
}

// Calls body(width), with `panels` as a constant.
template <typename Body>
CANS_INLINE void WithWidth(int64_t panels, Body body) {
  if (panels == 3) {
    body(std::integral_constant<int, 3>{});
  } else if (panels == 2) {
    body(std::integral_constant<int, 2>{});
  } else {
    body(std::integral_constant<int, 1>{});
  }
}

template <typename Isa, typename T, int kWidth>
class Tile {
  using S = Simd<Isa, T>;
  using R = typename S::Register;
  using Vector = typename R::Vector;
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr int64_t kRows = S::kTileRows;
  static constexpr int kParts = kLanes / R::kLanes;  // The registers across a panel.
  static constexpr bool kWide = Isa::kBytes == 64;
  // A longer loop of wide tiles overflows the cache of decoded instructions that two threads share.
  static constexpr int64_t kUnroll = kWide ? 4 : kLanes;

 public:
  // Adds terms [begin, end) of rows [row, ...) and columns [col, ...) of a·b, or of aᵀ·b, to the
  // first kActive panels. The ends are multiples of the lanes.
  template <bool kTransposed, Element kElement = Element::kReal, int kActive = kWidth>
  CANS_INLINE void AddProduct(Panels<T> left, Panels<T> right, int64_t row, int64_t col,
                              int64_t begin, int64_t end) {
    const T* a = kTransposed ? S::At(left, begin, row) + row % kLanes : S::At(left, row, begin);
    const T* b[kActive];
    for (int j = 0; j < kActive; ++j) b[j] = S::At(right, begin, col) + j * right.stride;
    const int64_t a_step = kTransposed ? kLanes * kLanes : left.stride;
    for (int64_t k = end - begin; k > 0; k -= kLanes, a += a_step) {
      if constexpr (!kTransposed) {  // No hardware prefetcher follows this many short streams.
        const T* const ahead = a + (kWide ? a_step : kRows * kLanes);
        for (int64_t i = 0; i < kRows * kLanes; i += 64 / sizeof(T)) __builtin_prefetch(ahead + i);
      }
      const T* terms = a;
      const T* const stop = b[0] + kLanes * kLanes;
#pragma GCC unroll 1
      do {
        AddTerms<kTransposed, kElement>(terms, b);
        terms += kTransposed ? kUnroll * kLanes : kUnroll;
        asm("" : "+r"(terms));  // Or else GCC keeps an index register for each unrolled load.
#pragma GCC unroll 3
        for (int j = 0; j < kActive; ++j) {
          b[j] += kUnroll * kLanes;
          asm("" : "+r"(b[j]));
        }
      } while (kUnroll < kLanes && b[0] != stop);
    }
  }

  // Calls body(sum, address) for each register, with its place in `m` if the tile is at (row, col).
  template <typename Body>
  CANS_INLINE void ForEach(Panels<T> m, int64_t row, int64_t col, Body body) {
    T* const corner = S::At(m, row, col);
#pragma GCC unroll 6
    for (int j = 0; j < kWidth * kParts; ++j) {
      T* const top = corner + j / kParts * m.stride + j % kParts * R::kLanes;
#pragma GCC unroll 8
      for (int64_t i = 0; i < kRows; ++i) body(sums_[i][j], top + i * kLanes);
    }
  }

  CANS_INLINE void Load(Panels<T> m, int64_t row, int64_t col) {
    ForEach(m, row, col, [](Vector& sum, T* at) { sum = R::Load(at); });
  }
  CANS_INLINE void Store(Panels<T> m, int64_t row, int64_t col) {
    ForEach(m, row, col, [](Vector& sum, T* at) { R::Store(at, sum); });
  }

 private:
  template <bool kTransposed, Element kElement, int kActive>
  CANS_INLINE void AddTerms(const T* a, const T* (&b)[kActive]) {
#pragma GCC unroll 8
    for (int64_t k = 0; k < kUnroll; ++k) {
      Vector b_row[kActive * kParts];
#pragma GCC unroll 6
      for (int j = 0; j < kActive * kParts; ++j)
        b_row[j] = R::Load(b[j / kParts] + k * kLanes + j % kParts * R::kLanes);
#pragma GCC unroll 8
      for (int64_t i = 0; i < kRows; ++i) {
        const T& element = a[kTransposed ? k * kLanes + i : i * kLanes + k];
        const Vector a_value = R::Broadcast(element);
        if constexpr (kElement == Element::kIntegerPair) {
          R::MultiplyAddIntegers(sums_[i], a_value, b_row);
          continue;
        }
#pragma GCC unroll 6
        for (int j = 0; j < kActive * kParts; ++j) {
          if constexpr (kElement == Element::kBf16Pair) {
            sums_[i][j] = Isa::DotPairs(sums_[i][j], a_value, b_row[j]);
          } else if constexpr (kActive == 1 || kParts > 1) {
            R::MultiplyAddElement(sums_[i][j], element, b_row[j]);
          } else {
            R::MultiplyAdd(sums_[i][j], a_value, b_row[j]);
          }
        }
      }
    }
  }

  Vector sums_[kRows][kWidth * kParts] = {};
};

}  // namespace cans::cpu
