#include "core/backend/cuda/arena.h"

#include <algorithm>

namespace cans::cuda {
namespace {

constexpr size_t kAlignment = 256;

int64_t Padded(int64_t size) { return (size + 7) / 8 * 8; }

DType StorageOf(Precision precision) {
  if (precision == Precision::kBF16) return DType::kBF16;
  if (precision == Precision::kF16) return DType::kF16;
  return precision == Precision::kF64 ? DType::kF64 : DType::kF32;
}

}  // namespace

Arena::Arena(const Layout& layout, int count, std::byte* base) {
  const auto take = [&](size_t size) -> void* {
    const size_t offset = bytes;
    bytes += (size + kAlignment - 1) / kAlignment * kAlignment;
    return base == nullptr ? nullptr : base + offset;
  };
  const auto place = [&](DType dtype, int64_t rows, int64_t cols) {
    return DeviceMatrices{take(static_cast<size_t>(count * rows * cols) * SizeOf(dtype)), dtype,
                          rows, cols};
  };
  const int64_t rows = layout.transposed ? layout.cols : layout.rows;
  const int64_t cols = layout.transposed ? layout.rows : layout.cols;
  const DType stored = StorageOf(layout.precision);
  const DType unrounded = std::max(stored, DType::kF32);

  context.count = count;
  context.states = static_cast<MatrixState*>(take(count * sizeof(MatrixState)));
  transfer = place(layout.dtype, rows, cols);
  second_transfer = place(layout.dtype, rows, cols);
  for (int i = 0; i < kMatrixCount; ++i) {
    const auto matrix = static_cast<Matrix>(i);
    if (IsTall(matrix)) {
      matrices[i] = place(stored, Padded(rows), Padded(cols));
    } else if (matrix != Matrix::kSpare || layout.spare) {
      matrices[i] = place(matrix == Matrix::kUnrounded ? unrounded : stored, Padded(layout.cols),
                          Padded(layout.cols));
    }
  }
  product = place(unrounded, Padded(rows), Padded(cols));

  context.partials_each = static_cast<int>(std::clamp<int64_t>(rows * cols / 32, 1, kMaxPartials));
  context.multipliers = static_cast<Multiplier*>(take(count * sizeof(Multiplier)));
  context.partials = static_cast<double*>(take(sizeof(double) * count * context.partials_each));
  context.totals = static_cast<double*>(take(count * sizeof(double)));
  context.offsets = static_cast<int*>(take((count + 1) * sizeof(int)));
  context.reduce_scratch = take(kReduceScratchBytes);
}

}  // namespace cans::cuda
