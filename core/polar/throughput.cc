#include "core/polar/throughput.h"

#include "core/base/sample.h"
#include "core/base/status.h"
#include "core/polar/run_tensor.h"
#include "core/schedule/precision.h"

namespace cans {

absl::StatusOr<std::vector<Throughput>> MeasureThroughput(Backend& device) {
  constexpr double kLongEnough = 0.03;  // Seconds.
  constexpr int64_t kLargestSide = 4096;
  ScheduleCache cache;
  const auto buffers = std::make_shared<BufferPool>(0);
  std::vector<Throughput> results;
  for (const Precision precision : kComputePrecisions) {
    if (device.info().traits.Speed(precision) == 0) continue;
    const OrthogonalizeOptions options{Budget{}, precision};
    for (int64_t side = 128;; side *= 2) {
      CANS_ASSIGN_OR_RETURN(const Tensor input, GaussianTensor(DType::kF32, {side, side}, 1));
      const auto run = [&] { return RunTensor(input, nullptr, options, device, cache, *buffers); };
      CANS_RETURN_IF_ERROR(run().status());
      CANS_ASSIGN_OR_RETURN(const Result warm, run());
      if (warm.report.compute_seconds < kLongEnough && side < kLargestSide) continue;
      CANS_ASSIGN_OR_RETURN(const Plan plan, MakePlan({DType::kF32, side, side, options},
                                                      device.info().traits, cache));
      const double flops = Cost(std::get<FixedPlan>(plan.iteration).circuits, plan.costs);
      results.push_back({precision, side, flops / warm.report.compute_seconds / 1e9});
      break;
    }
  }
  return results;
}

}  // namespace cans
