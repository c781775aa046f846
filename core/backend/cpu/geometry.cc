#include "core/backend/cpu/geometry.h"

#include "core/backend/cpu/integer_kernels.h"

namespace cans::cpu {
namespace {

// An odd number of line pairs, so that the same row of each panel falls in different cache sets.
int64_t Stride(int64_t height, int64_t lanes, int64_t element_size) {
  const int64_t line_pair = 128 / element_size;
  return (DivideUp(height * lanes, line_pair) | 1) * line_pair;
}

}  // namespace

Geometry::Geometry(int64_t lanes, int64_t element_size, const Layout& layout)
    : rows(RoundUp(layout.rows, lanes)), cols(RoundUp(layout.cols, lanes)) {
  const int64_t panels = cols / lanes;
  tall_stride = Stride(rows, lanes, element_size);
  square_stride = Stride(cols, lanes, element_size);
  square_size = panels * square_stride;
  // A small Gram matrix has too few blocks to share out, so its long sums are split instead.
  splits = cols > 2 * kMaxBlock
               ? 1
               : std::clamp<int64_t>(rows / std::max<int64_t>(1024, 8 * cols), 1, 64);

  const int64_t tall_size =
      std::max(panels * tall_stride, layout.integers ? IntegerGeometry(*this, lanes).size : 0);
  int64_t next = 0;
  for (int i = 0; i < kMatrixCount; ++i) {
    matrices[i] = next;
    const auto matrix = static_cast<Matrix>(i);
    if (!Has(layout, matrix)) continue;
    next += IsTall(matrix) ? tall_size : square_size;
  }
  partial_sums = next;
  diagonal = next + (splits > 1 ? splits * square_size : 0);
  scratch = diagonal + square_stride;
  block_size = kMaxBlock * std::min(cols, kMaxBlock);
  size = scratch + block_size + (layout.precision == Precision::kBF16 ? kPairScratch : block_size);
}

IntegerGeometry::IntegerGeometry(const Geometry& geometry, int64_t lanes)
    : paired_rows(RoundUp(geometry.rows / 2, lanes)),
      paired_cols(RoundUp(geometry.cols / 2, lanes)),
      by_rows_stride(Stride(paired_rows, lanes, sizeof(float))),
      factor_stride(Stride(paired_cols, lanes, sizeof(float))),
      by_cols(geometry.cols / lanes * by_rows_stride),
      vectors(by_cols + paired_cols / lanes * geometry.tall_stride),
      // The error of R grows as the root of the bands' number, and their work as their height. A
      // long matrix can afford more of that.
      band(std::min({RoundUp(std::max(DivideUp(geometry.cols, 12), geometry.rows / 16), 32),
                     RoundUp(geometry.cols, 32), kMaxFeedbackBand})),
      size(RoundUp(
          std::max(vectors + 5 * geometry.cols, std::max(band, 2 * kProbes) * geometry.cols), 32)) {
}

}  // namespace cans::cpu
