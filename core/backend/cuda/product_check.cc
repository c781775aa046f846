#include "core/backend/cuda/product_check.h"

#include <algorithm>
#include <cmath>

#include "core/backend/cuda/plugin.h"
#include "core/backend/cuda/runtime.h"
#include "core/base/status.h"

namespace cans::cuda {

absl::Status ProductCheck::Start(int seed) {
  CANS_RETURN_IF_ERROR(Check(Reset(arena_.context, arena_.probes, seed), "the reset kernel"));
  rows_taken_ = arena_.store_rows;
  return Clear();
}

absl::StatusOr<Prediction> ProductCheck::Predict(const DeviceMatrices& left, Matrix right,
                                                 const Update& update) {
  CANS_RETURN_IF_ERROR(MakeRoom());
  for (const Matrix operand : {right, update.addend.value_or(right)}) {
    if (Known(operand).data != nullptr) continue;
    const DeviceMatrices unchanged = arena_.View(operand);
    Known(operand) = Take(unchanged.rows, arena_.blocks);
    CANS_RETURN_IF_ERROR(
        Check(cuda::Finish(arena_.context, arena_.probes, {.value = unchanged, .out = unchanged},
                           Known(operand), {}),
              "the probing kernel"));
  }
  return Prediction{.left = left,
                    .right = Known(right),
                    .addend = update.addend ? Known(*update.addend) : Probed{},
                    .out = Take(left.rows, 1),
                    .alpha = update.alpha,
                    .beta = update.beta,
                    .identity = update.identity};
}

absl::Status ProductCheck::Finish(Matrix out, const Epilogue& epilogue,
                                  const Prediction& prediction) {
  if (!prediction.left.exists()) CANS_RETURN_IF_ERROR(MakeRoom());
  Known(out) = Take(epilogue.out.rows, arena_.blocks);
  CANS_RETURN_IF_ERROR(
      Check(cuda::Finish(arena_.context, arena_.probes, epilogue, Known(out), prediction),
            "the finishing kernel"));
  if (!prediction.left.exists()) return absl::OkStatus();
  pending_.each[pending_.count++] = {Known(out), prediction.out.data, epilogue.mirror,
                                     Bound(epilogue, prediction)};
  return pending_.count < kMaxComparisons ? absl::OkStatus() : Conclude();
}

absl::Status ProductCheck::Conclude() {
  if (pending_.count == 0) return absl::OkStatus();
  const cudaError_t error = Compare(arena_.context, arena_.probes, pending_);
  pending_.count = 0;
  return Check(error, "the comparing kernel");
}

Probed ProductCheck::Take(int64_t rows, int blocks) {
  std::byte* const data = arena_.store + rows_taken_ * arena_.store_row_bytes;
  rows_taken_ += rows * blocks;
  return {data, rows, layout_.gram_block, blocks};
}

absl::Status ProductCheck::MakeRoom() {
  if (rows_taken_ + arena_.store_rows_per_product <= arena_.store_rows) return absl::OkStatus();
  CANS_RETURN_IF_ERROR(Conclude());
  return Clear();
}

absl::Status ProductCheck::Clear() {
  const size_t bytes = rows_taken_ * arena_.store_row_bytes;
  rows_taken_ = 0;
  known_ = {};
  return Check(cudaMemsetAsync(arena_.store, 0, bytes, arena_.context.stream), "cudaMemsetAsync");
}

RoundingBound ProductCheck::Bound(const Epilogue& epilogue, const Prediction& prediction) const {
  // By DType. Two roundings of f32 and f64 stand for those of the epilogue's own arithmetic.
  constexpr double kRoundoff[] = {0x1p-8, 0x1p-11, 0x1p-23, 0x1p-52};
  // Tensor cores may cut their f32 sums short, in ways that NVIDIA does not document.
  constexpr double kTensorCoreRoundoff = 0x1p-14;
  double stored = kRoundoff[static_cast<int>(epilogue.out.dtype)];
  if (layout_.precision < Precision::kF32) stored = std::max(stored, kTensorCoreRoundoff);
  const bool f64 = arena_.probes.f64;
  const bool f16 = epilogue.out.dtype == DType::kF16;

  // Alike terms round the same way each time, so a sum's error grows as its length.
  const auto depth = static_cast<double>(prediction.left.cols);
  const double run = std::min(depth, static_cast<double>(TermsPerCall(layout_.precision)));
  const double additions = (epilogue.out.rows == epilogue.out.cols ? run + depth / run : depth);
  // The check's own sums are short, and their terms have random signs.
  const auto longest = static_cast<double>(std::max(prediction.left.cols, epilogue.out.cols));
  const double own = 4 + std::sqrt(std::min<double>(longest, kMostProbedTerms)) / 2;
  double summed = (f64 ? 0x1p-53 : 0x1p-24) * (additions / 4 + own);
  if (layout_.precision == Precision::kTF32) summed += 0x1p-10;  // It cuts the operands short.

  // An identity may be added to an entry that is already rounded.
  const bool rounds_twice = epilogue.value.data == epilogue.out.data;
  double least = rounds_twice ? stored * std::abs(epilogue.identity.value) : 0;
  const double root_cols = std::sqrt(static_cast<double>(epilogue.out.cols));
  least += root_cols * (f16 ? 0x1p-25 : (f64 ? 1e-150 : 1e-18));  // Subnormal entries or squares.
  return {.stored = stored,
          .summed = summed,
          .least = least,
          .root_depth = std::sqrt(depth + 2),
          .largest = f16 ? 6e4 : (f64 ? 1e150 : 1e18),
          .worst_case = layout_.recomputed};
}

}  // namespace cans::cuda
