// How a CPU workspace lays out its memory, and cuts its matrices into blocks.
#pragma once

#include <algorithm>

#include "core/backend/backend.h"
#include "core/backend/cpu/kernels.h"

namespace cans::cpu {

// Padded sizes, and where each buffer starts, in elements.
struct Geometry {
  Geometry(int64_t lanes, int64_t element_size, const Layout& layout);

  int64_t rows, cols;
  int64_t tall_stride, square_stride;
  int64_t square_size;
  int64_t splits;  // Pieces of a long inner product.
  int64_t matrices[kMatrixCount];
  int64_t partial_sums;  // A square for each split, if there are several.
  int64_t diagonal;      // See CholeskyTask.
  // The owner's scratch, like each helper's, is a block of sums, and then room for a second block
  // or for paired operands.
  int64_t scratch, block_size;
  int64_t size;
};

// The vectors with which a step in integers checks its rounding.
inline constexpr int64_t kProbes = 16;

// Where IntegerOperands lie in the tall matrix that X does not take. R takes the place of Z's first
// copy, once ZᵀZ is done. X's own place then holds the feedback, and after that the probes.
struct IntegerGeometry {
  IntegerGeometry(const Geometry& geometry, int64_t lanes);

  int64_t paired_rows, paired_cols;  // The terms in ZᵀZ, and in Z·R.
  int64_t by_rows_stride, factor_stride;
  int64_t by_cols, vectors;
  int64_t band;
  int64_t size;  // That a tall matrix needs, for all of this.
};

// The blocks of a matrix, or of its lower triangle. In a triangle, the half-empty blocks on the
// diagonal come last, where they even out the threads' finishing times.
struct Tiling {
  int64_t rows, cols, side;
  bool triangle;

  int64_t count() const {
    const int64_t across = DivideUp(cols, side);
    return triangle ? across * (across + 1) / 2 : DivideUp(rows, side) * across;
  }

  Block operator[](int64_t index) const {
    const int64_t across = DivideUp(cols, side);
    int64_t i = index / across;
    int64_t j = index % across;
    if (const int64_t below = across * (across - 1) / 2; triangle && index >= below) {
      i = j = index - below;
    } else if (triangle) {
      for (i = 1, j = index; j >= i; ++i) j -= i;
    }
    return {i * side, j * side, std::min(side, rows - i * side), std::min(side, cols - j * side)};
  }
};

}  // namespace cans::cpu
