#include "core/backend/cuda/arena.h"

#include <algorithm>

#include "core/backend/cuda/plugin.h"

namespace cans::cuda {
namespace {

constexpr size_t kAlignment = 256;

int64_t Padded(int64_t side) { return RoundUp(side, kSharedTraits.alignment); }

DType StorageOf(Precision precision) {
  if (precision == Precision::kBF16) return DType::kBF16;
  if (precision == Precision::kF16) return DType::kF16;
  return precision == Precision::kF64 ? DType::kF64 : DType::kF32;
}

}  // namespace

Arena::Arena(const Layout& layout, int count, int64_t threads, std::byte* base)
    : transposed_(layout.transposed) {
  const auto take = [&](size_t size) -> void* {
    const size_t offset = bytes;
    bytes += (size + kAlignment - 1) / kAlignment * kAlignment;
    return base == nullptr ? nullptr : base + offset;
  };
  const auto place = [&](DType dtype, int64_t rows, int64_t cols) {
    return DeviceMatrices::Dense(take(count * rows * cols * SizeOf(dtype)), dtype, rows, cols);
  };
  const int64_t rows = layout.transposed ? layout.cols : layout.rows;
  const int64_t cols = layout.transposed ? layout.rows : layout.cols;
  const int64_t m = Padded(layout.rows);
  const int64_t n = Padded(layout.cols);
  const DType stored = StorageOf(layout.precision);
  const DType unrounded = std::max(stored, DType::kF32);

  context.count = count;
  context.states = static_cast<MatrixState*>(take(count * sizeof(MatrixState)));
  transfer = place(layout.dtype, rows, cols);
  for (int i = 0; i < kMatrixCount; ++i) {
    const auto matrix = static_cast<Matrix>(i);
    if (IsTall(matrix)) {
      matrices[i] = place(stored, Padded(rows), Padded(cols));
    } else if (Has(layout, matrix)) {
      matrices[i] = place(IsUnrounded(matrix) ? unrounded : stored, n, n);
    }
  }
  scratch = place(std::max(unrounded, layout.dtype), m, n).data;
  second_transfer = DeviceMatrices::Dense(scratch, layout.dtype, rows, cols);

  context.threads_each = std::clamp<int64_t>(threads / count, 1, m * n / kFanIn);
  context.multipliers = static_cast<Multiplier*>(take(count * sizeof(Multiplier)));
  context.partials = static_cast<Totals*>(take(2 * sizeof(Totals) * count * context.threads_each));

  const bool f64 = stored == DType::kF64;
  const size_t row_bytes = f64 ? sizeof(ProbedRow<double>) : sizeof(ProbedRow<float>);
  probes = {take(n * row_bytes), n, f64};
  blocks = layout.gram_block == 0 ? 1 : static_cast<int>(DivideUp(n, layout.gram_block));
  // With this much, the two circuits of Polar Switch need not empty it.
  store_rows_per_product = m * (3 * blocks + 1);
  store_rows = store_rows_per_product + (2 * m + 15 * n) * (blocks + 1);
  store_row_bytes = count * row_bytes;
  store = static_cast<std::byte*>(take(store_rows * store_row_bytes));
}

DeviceMatrices Arena::UnroundedView(Matrix matrix) const {
  const DeviceMatrices& like = (*this)[matrix];
  const DType dtype = (*this)[Matrix::kUnrounded].dtype;
  return Oriented(matrix, DeviceMatrices::Dense(scratch, dtype, like.rows, like.cols));
}

}  // namespace cans::cuda
