// Inverts the Cholesky factor of a positive definite matrix, written once for every instruction
// set.
//
// With A = UᵀU, elimination turns [A | I] into [U | V], where V = U⁻ᵀ, so that A⁻¹ = VᵀV. U is
// upper triangular and V lower, so one matrix W holds both, with V on the diagonal. Row block k of
// W is
//
//   W[k, j] = U[k, k]⁻ᵀ · (A[k, j] − Σᵢ W[i, k]ᵀ·W[i, j])
//
// over the blocks i above k. Left of the diagonal, A[k, j] stands for zero, and i starts at j. So
// nearly all the work is the product that suits the packed layout best. Each sum starts from −A,
// and takes its terms in order: the large ones cancel first, and the rest are rounded at their own
// size.
// For the same reason, A's shift is added only to the finished pivots.
#pragma once

#include "core/backend/cpu/tile.h"

namespace cans::cpu {

template <typename Isa, typename T>
class CholeskyKernel {
  using S = Simd<Isa, T>;
  using Vector = typename S::Vector;
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr int64_t kRows = S::kTileRows;

 public:
  static bool Eliminate(const CholeskyTask<T>& original, Block block, int64_t summed) {
    const CholeskyTask<T> task = original;  // A local copy cannot alias the stores.
    const int64_t end = block.row + block.rows;
    const int64_t right = block.col + block.cols;
    if (summed == 0) Start(task, block);
    AddRowsAbove(task.work, block, block.col < block.row ? block.col : summed, block.row);
    if (block.col != block.row) {
      for (int64_t row = block.row; row < end; row += kLanes) {
        AddTerms(task.work, {row, block.col, kLanes, block.cols}, block.row, row);
        for (int64_t col = block.col; col < right; col += kLanes) Substitute(task, row, col);
      }
      return true;
    }

    bool positive = true;
    for (int64_t row = block.row; row < end; row += kLanes) {
      AddTerms(task.work, {row, row, kLanes, right - row}, block.row, row);
      AddTerms(task.work, {row, block.col, kLanes, row - block.col}, block.row, row);
      positive &= Factor(task, row);
      for (int64_t col = block.col; col < right; col += kLanes) Substitute(task, row, col);
    }
    return positive;
  }

  static void SumAhead(const CholeskyTask<T>& task, Block block, int64_t rows) {
    Start(task, block);
    AddRowsAbove(task.work, block, 0, rows);
  }

 private:
  // Of a square on the diagonal, only U's part has such terms.
  static void AddRowsAbove(Panels<T> w, Block block, int64_t begin, int64_t end) {
    for (int64_t k = begin; k < end; k += kDepth) {
      const int64_t stop = S::Min(k + kDepth, end);
      if (block.col != block.row) {
        AddTerms(w, block, k, stop);
        continue;
      }
      for (int64_t row = block.row; row < block.row + block.rows; row += kLanes)
        AddTerms(w, {row, row, kLanes, block.col + block.cols - row}, k, stop);
    }
  }

  // Sets the block to −source from the diagonal on, and to zero left of it.
  static void Start(const CholeskyTask<T>& task, Block block) {
    for (int64_t col = block.col; col < block.col + block.cols; col += kLanes) {
      for (int64_t row = block.row; row < block.row + block.rows; row += kLanes) {
        const T* const from = S::At(task.source, row, col);
        T* const to = S::At(task.work, row, col);
        S::ForLanes([&](int i) {
          S::Store(to + i * kLanes, col < row ? Vector{} : -S::Load(from + i * kLanes));
        });
      }
    }
  }

  // Adds terms [begin, end) to a block that does not straddle the diagonal.
  static void AddTerms(Panels<T> w, Block block, int64_t begin, int64_t end) {
    const bool in_v = block.col < block.row;
    for (int64_t col = block.col; col < block.col + block.cols && begin < end;) {
      const int64_t panels = StripPanels((block.col + block.cols - col) / kLanes);
      WithWidth(
          panels, [&](auto width) __attribute__((always_inline)) {
            for (int64_t row = block.row; row < block.row + block.rows; row += kRows) {
              Tile<Isa, T, width> tile;
              tile.Load(w, row, col);
              int64_t k = begin;
              if (in_v) {  // V is a staircase: each panel joins at its own diagonal.
                const auto reach = [&](int panel) {
                  const int64_t from = k;
                  k = S::Min(end, col + panel * kLanes > k ? col + panel * kLanes : k);
                  return from;
                };
                reach(0);
                if constexpr (width > 1) {
                  const int64_t from = reach(1);
                  tile.template AddProduct<true, Element::kReal, 1>(w, w, row, col, from, k);
                }
                if constexpr (width > 2) {
                  const int64_t from = reach(2);
                  tile.template AddProduct<true, Element::kReal, 2>(w, w, row, col, from, k);
                }
              }
              tile.template AddProduct<true>(w, w, row, col, k, end);
              tile.Store(w, row, col);
            }
          });
      col += panels * kLanes;
    }
  }

  // Factors the square of vectors on the diagonal into task.diagonal, with −1/U[i, i] in place of
  // each U[i, i]. Leaves −I in the square, for Substitute. Padding gets zeros.
  static bool Factor(const CholeskyTask<T>& task, int64_t row) {
    T* const square = S::At(task.work, row, row);
    T* const u = task.diagonal + row * kLanes;
    const auto lane = S::LaneNumbers();
    Vector v[kLanes];
    S::ForLanes([&](int i) { v[i] = S::Load(square + i * kLanes); });
    bool positive = true;
    S::ForLanes([&](int i) __attribute__((always_inline)) {
      const double pivot = double{task.shift} - v[i][i];
      const bool usable = row + i < task.order && pivot >= 0.5 * task.shift;
      positive &= usable || row + i >= task.order;
      const T scale = usable ? static_cast<T>(-1 / __builtin_sqrt(pivot)) : 0;
      v[i] *= scale;
      S::Store(u + i * kLanes, lane == static_cast<unsigned>(i) ? S::Broadcast(scale) : v[i]);
      S::ForLanes([&](int k) {
        if (k > i) S::MultiplyAddElement(v[k], u[i * kLanes + k], v[i]);
      });
      S::Store(square + i * kLanes, lane == static_cast<unsigned>(i) ? S::Broadcast(-1) : Vector{});
    });
    return positive;
  }

  // Turns a square of negated sums into W, by forward substitution.
  static CANS_INLINE void Substitute(const CholeskyTask<T>& task, int64_t row, int64_t col) {
    T* const square = S::At(task.work, row, col);
    const T* u = task.diagonal + row * kLanes;
    asm("" : "+r"(u));  // Or else GCC copies all of it to the stack, ahead of the caller's loop.
    Vector v[kLanes];
    S::ForLanes([&](int i) { v[i] = S::Load(square + i * kLanes); });
    S::ForLanes([&](int i) __attribute__((always_inline)) {
      v[i] *= u[i * kLanes + i];
      S::ForLanes([&](int k) {
        if (k > i) S::MultiplyAddElement(v[k], u[i * kLanes + k], v[i]);
      });
    });
    S::ForLanes([&](int i) { S::Store(square + i * kLanes, v[i]); });
  }
};

}  // namespace cans::cpu
