// The matrix product and its epilogue, written once for every instruction set.
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa, typename T>
class ProductKernel {
  using S = Simd<Isa, T>;
  using Vector = typename S::Vector;
  using Words = typename S::Words;
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr int64_t kRows = Isa::kRows < kLanes ? Isa::kRows : kLanes;
  // With kRows, this fills the registers: the sums, a row of b and one broadcast element of a.
  static constexpr int64_t kPanels = 3;
  static constexpr bool kWide = Isa::kBytes == 64;
  // A longer loop of wide tiles overflows the cache of decoded instructions that two threads share.
  static constexpr int64_t kUnroll = kWide ? 4 : kLanes;

 public:
  static void Product(const ProductTask<T>& task) {
    task.symmetric ? ProductOf<true>(task) : ProductOf<false>(task);
  }

  static void Finish(const FinishTask<T>& original) {
    const FinishTask<T> task = original;  // A local copy cannot alias the stores.
    const Block block = task.block;
    for (int64_t col = block.col; col < block.col + block.cols; col += kLanes) {
      const int64_t top = task.mirror && col > block.row ? col : block.row;
      for (int64_t row = top; row < block.row + block.rows; row += kLanes) {
        FinishSquare(task, row, col);
      }
    }
  }

 private:
  // One run of terms for one block. Each operand starts at the block's first term.
  struct Run {
    Panels<T> a, b, sums;
    int64_t rows, cols, depth;
    bool diagonal;
    bool add;
    const FinishTask<T>* finish;  // To apply straight from the registers, if this is the last run.
  };

  template <bool kTransposed>
  static void ProductOf(const ProductTask<T>& task) {
    const Block block = task.block;
    for (int64_t k = task.begin; k < task.end; k += kDepth) {
      Run run{.a = {kTransposed ? S::At(task.a, k, block.row) : S::At(task.a, block.row, k),
                    task.a.stride},
              .b = {S::At(task.b, k, block.col), task.b.stride},
              .sums = task.sums,
              .rows = block.rows,
              .cols = block.cols,
              .depth = S::Min(kDepth, task.end - k),
              .diagonal = kTransposed && block.row == block.col,
              .add = k != task.begin,
              .finish = k + kDepth >= task.end ? task.finish : nullptr};
      if constexpr (Isa::kNativeBf16 && sizeof(T) == 4) {
        if (task.pairs != nullptr) {
          PairTerms<kTransposed>(run, task.pairs);
          Sweep<kTransposed, true>(run);
          continue;
        }
      }
      Sweep<kTransposed, false>(run);
    }
  }

  // A strip of b stays in L1 while the block of a streams past it from L2.
  template <bool kTransposed, bool kPaired>
  static void Sweep(const Run& run) {
    for (int64_t col = 0; col < run.cols;) {
      // Four panels go as two and two, because a tile one panel wide cannot hide FMA latency.
      const int64_t left = (run.cols - col) / kLanes;
      const int64_t strip = left == kPanels + 1 ? 2 : S::Min(kPanels, left);
      for (int64_t row = run.diagonal ? col : 0; row < run.rows; row += kRows) {
        if (!kTransposed && run.finish != nullptr) PrefetchOutput(*run.finish, row, col, strip);
        const int64_t panels = run.diagonal ? S::Min(strip, (row - col) / kLanes + 1) : strip;
        if (panels == 3) {
          Tile<kTransposed, kPaired, 3>(run, row, col);
        } else if (panels == 2) {
          Tile<kTransposed, kPaired, 2>(run, row, col);
        } else {
          Tile<kTransposed, kPaired, 1>(run, row, col);
        }
      }
      col += strip * kLanes;
    }
  }

  static CANS_INLINE void PrefetchOutput(const FinishTask<T>& task, int64_t row, int64_t col,
                                         int64_t panels) {
    for (const Panels<T>& m : {task.out, task.addend}) {
      if (m.data == nullptr) continue;
      const T* const corner = S::At(m, task.block.row + row, task.block.col + col);
      for (int64_t j = 0; j < panels; ++j) {
        for (int64_t i = 0; i < kRows * kLanes; i += 64 / sizeof(T))
          __builtin_prefetch(corner + j * m.stride + i);
      }
    }
  }

  template <bool kTransposed, bool kPaired, int kWidth>
  static CANS_INLINE void AddTerms(const T* a, const T* (&b)[kWidth],
                                   Vector (&sums)[kRows][kWidth]) {
#pragma GCC unroll 8
    for (int64_t k = 0; k < kUnroll; ++k) {
      Vector b_row[kWidth];
#pragma GCC unroll 3
      for (int j = 0; j < kWidth; ++j) b_row[j] = S::Load(b[j] + k * kLanes);
#pragma GCC unroll 8
      for (int64_t i = 0; i < kRows; ++i) {
        const T& element = a[kTransposed ? k * kLanes + i : i * kLanes + k];
        const Vector a_value = S::Broadcast(element);
#pragma GCC unroll 3
        for (int j = 0; j < kWidth; ++j) {
          if constexpr (kPaired) {
            sums[i][j] = Isa::DotPairs(sums[i][j], a_value, b_row[j]);
          } else if constexpr (kWidth == 1) {
            S::MultiplyAddElement(sums[i][j], element, b_row[j]);
          } else {
            S::MultiplyAdd(sums[i][j], a_value, b_row[j]);
          }
        }
      }
    }
  }

  template <bool kTransposed, bool kPaired, int kWidth>
  static CANS_INLINE void Tile(const Run& run, int64_t row, int64_t col) {
    const T* a = kTransposed ? S::At(run.a, 0, row) + row % kLanes : S::At(run.a, row, 0);
    const T* b[kWidth];
    for (int j = 0; j < kWidth; ++j) b[j] = S::At(run.b, 0, col) + j * run.b.stride;
    const int64_t a_step = kTransposed ? kLanes * kLanes : run.a.stride;
    Vector sums[kRows][kWidth] = {};
    for (int64_t left = run.depth; left > 0; left -= kLanes, a += a_step) {
      if constexpr (!kTransposed) {  // No hardware prefetcher follows this many short streams.
        const T* const ahead = a + (kWide ? a_step : kRows * kLanes);
        for (int64_t i = 0; i < kRows * kLanes; i += 64 / sizeof(T)) __builtin_prefetch(ahead + i);
      }
      const T* terms = a;
      const T* const end = b[0] + kLanes * kLanes;
#pragma GCC unroll 1
      do {
        AddTerms<kTransposed, kPaired, kWidth>(terms, b, sums);
        terms += kTransposed ? kUnroll * kLanes : kUnroll;
        asm("" : "+r"(terms));  // Or else GCC keeps an index register for each unrolled load.
#pragma GCC unroll 3
        for (int j = 0; j < kWidth; ++j) {
          b[j] += kUnroll * kLanes;
          asm("" : "+r"(b[j]));
        }
      } while (kUnroll < kLanes && b[0] != end);
    }
    const auto for_sums = [&](Panels<T> m, int64_t top, int64_t left, auto body)
        __attribute__((always_inline)) {
      T* const corner = S::At(m, top, left);
#pragma GCC unroll 3
      for (int j = 0; j < kWidth; ++j) {
#pragma GCC unroll 8
        for (int64_t i = 0; i < kRows; ++i) body(sums[i][j], corner + j * m.stride + i * kLanes);
      }
    };
    const auto store = [](Vector& sum, T* at) { S::Store(at, sum); };
    if (run.add) for_sums(run.sums, row, col, [](Vector& sum, T* at) { sum += S::Load(at); });
    if (kTransposed || run.finish == nullptr) return for_sums(run.sums, row, col, store);

    const FinishTask<T>& task = *run.finish;
    row += task.block.row;
    col += task.block.col;
    for_sums(task.out, row, col, [alpha = task.alpha](Vector& sum, T*) { sum *= alpha; });
    if (task.addend.data != nullptr) {
      for_sums(task.addend, row, col, [beta = S::Broadcast(task.beta)](Vector& sum, T* at) {
        S::MultiplyAdd(sum, beta, S::Load(at));
      });
    }
    if (const int bits = task.drop_bits; bits != 0) {
      for_sums(task.out, row, col, [bits](Vector& sum, T*) { sum = S::DropBits(sum, bits); });
    }
    for_sums(task.out, row, col, store);
  }

  // Puts terms k and k + kLanes, which are bf16 values, into the halves of one lane. The operands
  // keep their layout, at half the depth.
  template <bool kTransposed>
  static void PairTerms(Run& run, T* scratch) {
    const int64_t depth = (run.depth / kLanes + 1) / 2 * kLanes;
    const Panels<T> a{scratch, (kTransposed ? depth : run.rows) * kLanes};
    const Panels<T> b{scratch + kPairScratch / 2, depth * kLanes};
    Pair<kTransposed>(run.a, a, run.rows, run.depth);
    Pair<true>(run.b, b, run.cols, run.depth);
    run.a = a;
    run.b = b;
    run.depth = depth;
  }

  template <bool kTermsAreRows>
  static void Pair(Panels<T> from, Panels<T> to, int64_t width, int64_t depth) {
    const auto square = [](Panels<T> m, int64_t k, int64_t across) {
      return kTermsAreRows ? S::At(m, k, across) : S::At(m, across, k);
    };
    for (int64_t across = 0; across < width; across += kLanes) {
      for (int64_t k = 0; k < depth; k += 2 * kLanes) {
        for (int64_t i = 0; i < kLanes * kLanes; i += kLanes) {
          Words pair = reinterpret_cast<Words>(S::Load(square(from, k, across) + i)) >> 16;
          if (k + kLanes < depth) {
            pair |= reinterpret_cast<Words>(S::Load(square(from, k + kLanes, across) + i));
          }
          S::Store(square(to, k / 2, across) + i, reinterpret_cast<Vector>(pair));
        }
      }
    }
  }

  static CANS_INLINE void FinishSquare(const FinishTask<T>& task, int64_t row, int64_t col) {
    Vector v[kLanes];
    const T* const sums = S::At(task.sums, row - task.block.row, col - task.block.col);
    S::ForLanes([&](int i) { v[i] = task.alpha * S::Load(sums + i * kLanes); });
    if (task.addend.data != nullptr) {
      const T* const addend = S::At(task.addend, row, col);
      S::ForLanes([&](int i) { v[i] += task.beta * S::Load(addend + i * kLanes); });
    }
    const Words lane = S::LaneNumbers();
    if (row == col && task.identity != 0) {
      S::ForLanes([&](int i) {
        if (row + i < task.order)
          v[i] = lane == static_cast<unsigned>(i) ? v[i] + task.identity : v[i];
      });
    }
    if (task.drop_bits != 0) S::ForLanes([&](int i) { v[i] = S::DropBits(v[i], task.drop_bits); });
    T* const out = S::At(task.out, row, col);
    S::ForLanes([&](int i) { S::Store(out + i * kLanes, v[i]); });
    if (!task.mirror) return;
    S::Transpose(v);
    if (row == col) {
      S::ForLanes([&](int i) {
        v[i] = lane > static_cast<unsigned>(i) ? v[i] : S::Load(out + i * kLanes);
      });
    }
    T* const reflection = S::At(task.out, col, row);
    S::ForLanes([&](int i) { S::Store(reflection + i * kLanes, v[i]); });
  }
};

}  // namespace cans::cpu
