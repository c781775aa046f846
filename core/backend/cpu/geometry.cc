#include "core/backend/cpu/geometry.h"

namespace cans::cpu {

Geometry::Geometry(int64_t lanes, int64_t element_size, const Layout& layout)
    : rows(RoundUp(layout.rows, lanes)), cols(RoundUp(layout.cols, lanes)) {
  // An odd number of line pairs, so that the same row of each panel falls in different cache sets.
  const int64_t line_pair = 128 / element_size;
  const auto stride = [&](int64_t height) {
    return (DivideUp(height * lanes, line_pair) | 1) * line_pair;
  };
  const int64_t panels = cols / lanes;
  tall_stride = stride(rows);
  square_stride = stride(cols);
  square_size = panels * square_stride;
  // A small Gram matrix has too few blocks to share out, so its long sums are split instead.
  splits = cols > 2 * kMaxBlock
               ? 1
               : std::clamp<int64_t>(rows / std::max<int64_t>(1024, 8 * cols), 1, 64);

  int64_t next = 0;
  for (int i = 0; i < kMatrixCount; ++i) {
    matrices[i] = next;
    const auto matrix = static_cast<Matrix>(i);
    if (!Has(layout, matrix)) continue;
    next += IsTall(matrix) ? panels * tall_stride : square_size;
  }
  partial_sums = next;
  diagonal = next + (splits > 1 ? splits * square_size : 0);
  scratch = diagonal + square_stride;
  block_size = kMaxBlock * std::min(cols, kMaxBlock);
  scratch_per_thread =
      block_size + (layout.precision == Precision::kBF16 ? kPairScratch : block_size);
}

}  // namespace cans::cpu
