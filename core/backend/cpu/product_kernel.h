// The matrix product and its epilogue, written once for every instruction set.
#pragma once

#include "core/backend/cpu/rounding_kernel.h"
#include "core/backend/cpu/tile.h"

namespace cans::cpu {

template <typename Isa, typename T>
class ProductKernel {
  using S = Simd<Isa, T>;
  using Vector = typename S::Vector;
  using R = typename S::Register;
  using Sums = typename R::Vector;  // What a tile is made of.
  using Words = typename S::Words;
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr int64_t kRows = S::kTileRows;
  // Alike terms round the same way at every addition, so a plain sum of k of them can be off by k/3
  // roundoffs. A compensated one is made of plain sums this short.
  static constexpr int64_t kCompensatedRun = 16;

  enum class Terms { kPlain, kPaired, kCompensated, kIntegers };

 public:
  static void Product(const ProductTask<T>& task) {
    task.form == ProductForm::kGeneral ? ProductOf<false>(task) : ProductOf<true>(task);
  }

  static void ProductOfIntegers(const ProductTask<T>& task) {
    if (task.form == ProductForm::kGeneral) {
      ForRuns<false>(task, kDepth, [](Run& run) {
        run.finish = nullptr;
        Sweep<false, Terms::kIntegers>(run);
      });
      RoundingKernel<Isa>::FinishProduct(*task.integers, task.block, task.sums, task.finish->out);
    } else {
      ForRuns<true>(task, kIntegerRun / 2, Sweep<true, Terms::kIntegers>);
      RoundingKernel<Isa>::JoinGram(*task.integers, task.block, task.sums, task.lost);
    }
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
    Panels<T> a, b, sums, lost;
    int64_t rows, cols, depth;
    int64_t skipped;  // Row r of the block takes the terms from skipped + r on, to a whole panel.
    bool diagonal;
    bool add;
    const FinishTask<T>* finish;  // To apply straight from the registers, if this is the last run.
  };

  template <bool kTransposed, typename Body>
  static CANS_INLINE void ForRuns(const ProductTask<T>& task, int64_t length, Body body) {
    const Block block = task.block;
    for (int64_t k = task.begin; k < task.end; k += length) {
      Run run{.a = {kTransposed ? S::At(task.a, k, block.row) : S::At(task.a, block.row, k),
                    task.a.stride},
              .b = {S::At(task.b, k, block.col), task.b.stride},
              .sums = task.sums,
              .lost = task.lost,
              .rows = block.rows,
              .cols = block.cols,
              .depth = S::Min(length, task.end - k),
              .skipped = task.form == ProductForm::kTriangular ? block.row - k : -block.rows,
              .diagonal = task.form >= ProductForm::kSymmetric && block.row == block.col,
              .add = k != task.begin,
              .finish = k + length >= task.end ? task.finish : nullptr};
      body(run);
    }
  }

  template <bool kTransposed>
  static void ProductOf(const ProductTask<T>& task) {
    // In f64, a whole run's strip of b would leave no room for a's rows in a 32 KiB cache.
    constexpr int64_t kRun = !kTransposed && kLanes <= 4 && sizeof(T) == 8 ? kDepth / 2 : kDepth;
    ForRuns<kTransposed>(task, kRun, [&](Run& run) {
      if (task.compensated) return Sweep<kTransposed, Terms::kCompensated>(run);
      if constexpr (Isa::kNativeBf16 && sizeof(T) == 4) {
        if (task.pairs != nullptr) {
          PairTerms<kTransposed>(run, task.pairs);
          return Sweep<kTransposed, Terms::kPaired>(run);
        }
      }
      Sweep<kTransposed, Terms::kPlain>(run);
    });
  }

  // The panels in the next strip, of `left`. Without VNNI, products of integers wait in registers,
  // and AVX2 has too few for that beside a whole tile.
  template <Terms kTerms>
  static CANS_INLINE int64_t Strip(int64_t left) {
    if constexpr (kTerms == Terms::kIntegers) {
      if (Isa::kBytes == 32 && !Isa::kVnni) return S::Min(left, 2);
    }
    return StripPanels(left);
  }

  // A strip of b stays in L1 while the block of a streams past it from L2.
  template <bool kTransposed, Terms kTerms>
  static void Sweep(const Run& run) {
    for (int64_t col = 0; col < run.cols;) {
      const int64_t strip = Strip<kTerms>((run.cols - col) / kLanes);
      for (int64_t row = run.diagonal ? col : 0; row < run.rows; row += kRows) {
        if (!kTransposed && run.finish != nullptr) PrefetchOutput(*run.finish, row, col, strip);
        const int64_t panels = run.diagonal ? S::Min(strip, (row - col) / kLanes + 1) : strip;
        WithWidth(
            panels, [&](auto width) __attribute__((always_inline)) {
              if constexpr (kTerms == Terms::kCompensated) {
                SumCompensated<kTransposed, width>(run, row, col);
              } else if constexpr (kTerms == Terms::kIntegers) {
                SumIntegers<kTransposed, width>(run, row, col);
              } else {
                Sum<kTransposed, kTerms == Terms::kPaired, width>(run, row, col);
              }
            });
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
  static CANS_INLINE void Sum(const Run& run, int64_t row, int64_t col) {
    Tile<Isa, T, kWidth> tile;
    if (const int64_t first = run.skipped + row - row % kLanes; !kTransposed || first < 0) {
      constexpr Element kElement = kPaired ? Element::kBf16Pair : Element::kReal;
      tile.template AddProduct<kTransposed, kElement>(run.a, run.b, row, col, 0, run.depth);
    } else if (first < run.depth) {
      // A triangle's diagonal has the largest terms. Added first, they would swallow the others.
      tile.template AddProduct<true>(run.a, run.b, row, col, first + kLanes, run.depth);
      tile.template AddProduct<true>(run.a, run.b, row, col, first, first + kLanes);
    }
    if (run.add) tile.ForEach(run.sums, row, col, [](Sums& sum, T* at) { sum += R::Load(at); });
    if (kTransposed || run.finish == nullptr) return tile.Store(run.sums, row, col);
    FinishTile(tile, *run.finish, row, col);
  }

  template <int kWidth>
  static CANS_INLINE void FinishTile(Tile<Isa, T, kWidth>& tile, const FinishTask<T>& task,
                                     int64_t row, int64_t col) {
    row += task.block.row;
    col += task.block.col;
    tile.ForEach(task.out, row, col, [alpha = task.alpha](Sums& sum, T*) { sum *= alpha; });
    if (task.addend.data != nullptr) {
      tile.ForEach(task.addend, row, col, [beta = R::Broadcast(task.beta)](Sums& sum, T* at) {
        R::MultiplyAdd(sum, beta, R::Load(at));
      });
    }
    if (const int bits = task.drop_bits; bits != 0) {
      tile.ForEach(task.out, row, col, [bits](Sums& sum, T*) { sum = R::DropBits(sum, bits); });
    }
    tile.Store(task.out, row, col);
  }

  // The totals are in run.sums. What they have lost stays in the registers, and begins the next
  // sum.
  template <bool kTransposed, int kWidth>
  static CANS_INLINE void SumCompensated(const Run& run, int64_t row, int64_t col) {
    Tile<Isa, T, kWidth> tile;
    run.add ? tile.Load(run.lost, row, col) : tile.Store(run.sums, row, col);
    for (int64_t k = 0; k < run.depth; k += kCompensatedRun) {
      tile.template AddProduct<kTransposed>(run.a, run.b, row, col, k,
                                            S::Min(k + kCompensatedRun, run.depth));
      tile.ForEach(run.sums, row, col, [](Sums& sum, T* at) { R::AddCompensated(sum, at); });
    }
    if (kTransposed || run.finish == nullptr) return tile.Store(run.lost, row, col);
    tile.Load(run.sums, row, col);
    FinishTile(tile, *run.finish, row, col);
  }

  // The sums of a·b wrap. Those of aᵀ·b fit for one run, and their halves are added up apart.
  template <bool kTransposed, int kWidth>
  static CANS_INLINE void SumIntegers(const Run& run, int64_t row, int64_t col) {
    Tile<Isa, T, kWidth> tile;
    tile.template AddProduct<kTransposed, Element::kIntegerPair>(run.a, run.b, row, col, 0,
                                                                 run.depth);
    const auto add_to = [&](Panels<T> totals, auto part) __attribute__((always_inline)) {
      if (!run.add) {
        return tile.ForEach(totals, row, col,
                            [&](Sums& sum, T* at) { R::StoreWords(at, part(sum)); });
      }
      tile.ForEach(totals, row, col,
                   [&](Sums& sum, T* at) { R::StoreWords(at, R::LoadWords(at) + part(sum)); });
    };
    if constexpr (kTransposed) {
      add_to(run.lost, [](Sums sum) { return reinterpret_cast<Words>(sum) & 0xffffU; });
      add_to(run.sums, [](Sums sum) {
        return reinterpret_cast<Words>(reinterpret_cast<typename S::Integers>(sum) >> 16);
      });
    } else {
      add_to(run.sums, [](Sums sum) { return reinterpret_cast<Words>(sum); });
    }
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
