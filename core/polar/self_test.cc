#include "core/polar/self_test.h"

#include <cmath>

#include "core/base/sample.h"
#include "core/base/status.h"
#include "core/polar/run_tensor.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

constexpr Precision kPrecisions[] = {Precision::kBF16, Precision::kF16, Precision::kTF32,
                                     Precision::kF32, Precision::kF64};

struct Bench {
  absl::StatusOr<Result> Run(const Tensor& input, const OrthogonalizeOptions& options,
                             Backend& backend) {
    return RunTensor(input, nullptr, options, backend, cache, *buffers);
  }

  ScheduleCache cache;
  std::shared_ptr<BufferPool> buffers = std::make_shared<BufferPool>(0);
};

}  // namespace

absl::Status SelfTest(Backend& device, Backend& reference) {
  Bench bench;
  for (const Precision precision : kPrecisions) {
    if (device.info().traits.Speed(precision) == 0) continue;
    // Two steps amplify rounding little enough to tell it from a fault.
    std::vector<OrthogonalizeOptions> modes = {{Budget{.steps = 2}, precision}};
    if (precision >= Precision::kF32) modes.push_back({Exact{}, precision});
    const double allowed =
        LimitsOf(precision).roundoff * (precision >= Precision::kF32 ? 2000 : 25);
    for (const std::vector<int64_t>& shape : {std::vector<int64_t>{3, 150, 37}, {2, 50, 91}}) {
      CANS_ASSIGN_OR_RETURN(const Tensor input, GaussianTensor(DType::kF64, shape, 1));
      for (const OrthogonalizeOptions& options : modes) {
        CANS_ASSIGN_OR_RETURN(const Result expected, bench.Run(input, options, reference));
        const absl::StatusOr<Result> actual = bench.Run(input, options, device);
        CANS_RETURN_IF_ERROR(
            WithContext(absl::StrCat("self-test in ", Name(precision)), actual.status()));
        const double error = RelativeDistance(actual->tensor, expected.tensor);
        if (!(error <= allowed)) {
          return absl::DataLossError(absl::StrCat("self-test in ", Name(precision),
                                                  ": the result differs from the CPU's by ", error,
                                                  ", and rounding explains ", allowed));
        }
      }
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<Throughput>> MeasureThroughput(Backend& device) {
  constexpr double kLongEnough = 0.03;  // Seconds.
  constexpr int64_t kLargestSide = 4096;
  Bench bench;
  std::vector<Throughput> results;
  for (const Precision precision : kPrecisions) {
    if (device.info().traits.Speed(precision) == 0) continue;
    for (int64_t side = 128;; side *= 2) {
      CANS_ASSIGN_OR_RETURN(const Tensor input, GaussianTensor(DType::kF32, {side, side}, 1));
      CANS_RETURN_IF_ERROR(bench.Run(input, {Budget{}, precision}, device).status());
      CANS_ASSIGN_OR_RETURN(const Result warm, bench.Run(input, {Budget{}, precision}, device));
      if (warm.report.compute_seconds < kLongEnough && side < kLargestSide) continue;
      const OperationCosts costs(side, side, device.info().traits.triangular, false);
      const double flops = warm.report.steps * (costs.gram + costs.square + costs.apply);
      results.push_back({precision, side, flops / warm.report.compute_seconds / 1e9});
      break;
    }
  }
  return results;
}

}  // namespace cans
