#include "core/polar/self_test.h"

#include <algorithm>
#include <cstring>
#include <future>

#include "core/base/buffer_pool.h"
#include "core/base/sample.h"
#include "core/base/shape.h"
#include "core/base/status.h"
#include "core/polar/execute.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

struct Trial {
  std::string name;
  DType dtype;
  std::vector<int64_t> shape;  // Of a stack.
  Request::Options options;
  bool small_blocks = false;  // It takes the block triangles that only a large matrix would.
  bool full_load = false;     // Many copies of the stack, in as many batches as can run at once.
};

std::vector<Trial> TrialsFor(const Backend::Info& device) {
  using Options = OrthogonalizeOptions;
  std::vector<Trial> trials;
  for (const Precision precision : kComputePrecisions) {
    if (device.traits.Speed(precision) == 0) continue;
    // Two steps amplify rounding little enough to tell it from a fault.
    std::vector<Options> modes = {{Budget{.steps = 2}, precision}};
    if (precision != Precision::kBF16) modes.push_back({Budget{}, precision, Method::kFastest});
    if (precision >= Precision::kF32) modes.push_back({Exact{}, precision});
    for (const Options& options : modes) {
      trials.push_back({"tall matrices", DType::kF64, {2, 150, 37}, options});
      trials.push_back({"wide matrices", DType::kF64, {2, 34, 61}, options});
    }
  }
  const Options fastest{Budget{}, Precision::kAuto, Method::kFastest};
  trials.push_back({"bf16 input", DType::kBF16, {2, 72, 24}, fastest});
  trials.push_back({"f16 input", DType::kF16, {2, 24, 72}, fastest});
  trials.push_back({"a retraction", DType::kF32, {2, 72, 24}, RetractOptions{}});
  // In f64 it is large enough to be pinned.
  trials.push_back({"a long sum", DType::kF64, {1, 17000, 8}, fastest});
  if (device.traits.integer_speed > 0) {
    trials.push_back({"integers", DType::kBF16, {1, 300, 70}, fastest});
  }
  if (device.traits.min_block_work > 0) {
    for (const Options& options : {fastest, Options{Exact{}}}) {
      trials.push_back({"block triangles", DType::kF32, {2, 130, 60}, options, true});
    }
  }
  if (device.batch_bytes > 0) {
    trials.push_back({"full batches", DType::kF32, {2, 256, 128}, fastest, false, true});
  }
  return trials;
}

// The relative distance that rounding can put between two devices' results.
double AllowedDistance(const Plan& plan) {
  const Layout& layout = plan.layout;
  const auto* fixed = std::get_if<FixedPlan>(&plan.iteration);
  double roundoffs = layout.precision >= Precision::kF32 ? 2000 : 25;
  // These curves are steep between their turns.
  if (fixed != nullptr && fixed->method != Method::kPolynomial) roundoffs *= 5;
  return roundoffs * LimitsOf(layout.precision).roundoff +
         2 * LimitsOf(PrecisionOf(layout.dtype)).roundoff;
}

Plan WithoutIntegers(Plan plan) {
  plan.layout.integers.reset();
  return plan;
}

class SelfTester {
 public:
  SelfTester(Backend& device, Backend& reference) : device_(device), reference_(reference) {
    buffers_->PinWith([&device](std::byte* data, size_t bytes) { return device.Pin(data, bytes); });
  }

  absl::Status Run(const Trial& trial) {
    BackendTraits traits = device_.info().traits;
    if (trial.small_blocks) traits.min_block_work = 1;
    if (traits.integer_speed > 0) traits.integer_speed = 100;  // So that a small matrix takes them.
    const Request request{trial.dtype, trial.shape[1], trial.shape[2], trial.options};
    CANS_ASSIGN_OR_RETURN(const Plan plan, MakePlan(request, traits, cache_));
    return WithContext(
        absl::StrCat("self-test in ", Name(plan.layout.precision), ", on ", trial.name),
        Run(trial, plan));
  }

 private:
  absl::Status Run(const Trial& trial, const Plan& plan) {
    constexpr size_t kShareOfBatch = 16;  // Enough to fill the device, and quick.
    CANS_ASSIGN_OR_RETURN(const Tensor input, GaussianTensor(trial.dtype, trial.shape, 1));
    CANS_ASSIGN_OR_RETURN(const std::vector<Tensor> expected,
                          Compute(WithoutIntegers(plan), input, 1, reference_));
    const size_t bytes = trial.full_load ? device_.info().batch_bytes / kShareOfBatch : 0;
    const size_t copies = std::max<size_t>(bytes / input.bytes().size(), 1);
    const auto compare = [&]() -> absl::Status {
      CANS_ASSIGN_OR_RETURN(const std::vector<Tensor> results,
                            Compute(plan, input, copies, device_));
      for (const Tensor& result : results) {
        const double distance = RelativeDistance(result, expected.front());
        if (distance <= AllowedDistance(plan)) continue;
        return absl::DataLossError(absl::StrCat("the result differs from the CPU's by ", distance,
                                                ", and rounding explains ", AllowedDistance(plan)));
      }
      return absl::OkStatus();
    };
    std::vector<std::future<absl::Status>> others;
    for (int i = 1; trial.full_load && i < device_.info().concurrency; ++i) {
      others.push_back(std::async(std::launch::async, compare));
    }
    absl::Status status = compare();
    for (auto& other : others) status.Update(other.get());
    return status;
  }

  // Runs copies of `input` as one batch, in place, as a server does.
  absl::StatusOr<std::vector<Tensor>> Compute(const Plan& plan, const Tensor& input, size_t copies,
                                              Backend& backend) {
    const MatrixStack stack = *AsMatrices(input.dtype(), input.shape());
    CANS_ASSIGN_OR_RETURN(const Buffer buffer, buffers_->Acquire(copies * stack.bytes()));
    std::vector<Tensor> results(copies);
    std::byte* next = buffer.get();
    for (Tensor& result : results) {
      std::memcpy(next, input.bytes().data(), stack.bytes());
      CANS_ASSIGN_OR_RETURN(result, Tensor::Share(input.dtype(), input.shape(), {buffer, next}));
      next += stack.bytes();
    }
    const Matrices all{&plan, stack.count * std::ssize(results), buffer.get(), buffer.get()};
    const Outcome outcome = Execute({&all, 1}, backend, cache_).front();
    if (outcome.failed_checks > 0) return absl::DataLossError("a product failed its check");
    CANS_RETURN_IF_ERROR(outcome.status);
    return results;
  }

  Backend& device_;
  Backend& reference_;
  ScheduleCache cache_;
  const std::shared_ptr<BufferPool> buffers_ = std::make_shared<BufferPool>(0);
};

}  // namespace

absl::Status SelfTest(Backend& device, Backend& reference) {
  SelfTester tester(device, reference);
  const std::vector<Trial> trials = TrialsFor(device.info());
  for (const Trial& trial : trials) {
    const absl::Status status = tester.Run(trial);
    // Work that does not fit would be refused later too. But the first and least must fit.
    if (!absl::IsResourceExhausted(status) || &trial == trials.data()) CANS_RETURN_IF_ERROR(status);
  }
  return absl::OkStatus();
}

}  // namespace cans
