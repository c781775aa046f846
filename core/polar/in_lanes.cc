#include "core/polar/in_lanes.h"

#include <algorithm>

#include "core/polar/exact_policy.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

LaneOptions LaneOptionsOf(const Plan& plan) {
  // A last step is cheap here, so it aims well under the tolerance.
  constexpr double kBelowTolerance = 8;
  const auto& adaptive = std::get<AdaptivePlan>(plan.iteration);
  const double roundoff = LimitsOf(plan.layout.precision).roundoff;
  return {.tolerance = adaptive.tolerance,
          .target = TargetResidual(plan) / kBelowTolerance,
          .max_condition = adaptive.may_escalate ? kMaxConditionInF32 : 0,
          .noise = adaptive.perturbations > 0 ? kPerturbation * roundoff : 0,
          .seed = adaptive.perturbations,
          .goal = plan.goal};
}

Remedy RemedyFor(LaneResult::Verdict verdict, const AdaptivePlan& adaptive) {
  using enum LaneResult::Verdict;
  if (verdict == kIllConditioned) return Remedy::kF64;
  if (verdict == kDoubtful) return Remedy::kIteration;
  return verdict == kSingular && adaptive.perturbations == 0 ? Remedy::kNoise : Remedy::kWorkspace;
}

LaneKernels::Kernel KernelFor(const Plan& plan, const LaneKernels& kernels) {
  if (std::get<AdaptivePlan>(plan.iteration).closed_form) return kernels.closed_form;
  return plan.layout.precision == Precision::kF64 ? kernels.f64 : kernels.f32;
}

// Matrices of one plan that a thread takes at a time. They may be from several stacks.
class LaneTask {
 public:
  static constexpr int64_t kMostMatrices = 256;

  LaneTask(size_t stack, int64_t first) : stack_(stack), first_(first) {}

  void Run(std::span<const Matrices> stacks, const LaneKernels& kernels) {
    const Plan& plan = *stacks[stack_].plan;
    const Layout& layout = plan.layout;
    const std::byte* inputs[kMostMatrices];
    std::byte* outputs[kMostMatrices];
    std::byte* hermitians[kMostMatrices];
    LaneResult results[kMostMatrices];
    ForParts(stacks, [&](size_t stack, int64_t first, int64_t at, int64_t length) {
      const Matrices part = stacks[stack].Part(first, length);
      const size_t bytes = part.matrix_bytes(), hermitian_bytes = part.hermitian_bytes();
      for (int64_t i = 0; i < length; ++i) {
        inputs[at + i] = part.input + i * bytes;
        outputs[at + i] = part.output + i * bytes;
        hermitians[at + i] = part.hermitian + i * hermitian_bytes;
      }
    });
    KernelFor(plan, kernels)({layout.dtype, layout.rows, layout.cols, layout.transposed},
                             LaneOptionsOf(plan),
                             {inputs, outputs, hermitians, results, static_cast<size_t>(count)});
    ForParts(stacks, [&](size_t stack, int64_t first, int64_t at, int64_t length) {
      Note(plan, stack, first, std::span(results).subspan(at, length));
    });
  }

  void AddTo(Pass& pass) const {
    for (size_t i = 0; i < own_.outcomes.size(); ++i)
      Add(own_.outcomes[i], pass.outcomes[stack_ + i]);
    pass.retries.insert(pass.retries.end(), own_.retries.begin(), own_.retries.end());
  }

  int64_t count = 0;

 private:
  template <typename Body>
  void ForParts(std::span<const Matrices> stacks, Body body) const {
    size_t stack = stack_;
    for (int64_t at = 0, first = first_; at < count; ++stack, first = 0) {
      const int64_t length = std::min(count - at, stacks[stack].count - first);
      body(stack, first, at, length);
      at += length;
    }
  }

  static Outcome OutcomeOf(const Plan& plan, const LaneResult& worst, int64_t count,
                           int64_t steps) {
    const auto products = static_cast<double>(steps);
    return {.steps = worst.steps,
            .matmuls = 2 * worst.steps + 1,
            .scale = worst.scale,
            .interval = {worst.lower, 1},
            .residual = worst.residual,
            .precision = plan.layout.precision,
            .flops = (products + static_cast<double>(count)) * plan.costs.gram +
                     products * plan.costs.apply};
  }

  void Note(const Plan& plan, size_t stack, int64_t first, std::span<const LaneResult> results) {
    LaneResult worst = {};
    int64_t done = 0;
    int64_t steps = 0;
    for (int64_t i = 0; i < std::ssize(results); ++i) {
      const LaneResult& result = results[i];
      if (result.verdict != LaneResult::Verdict::kConverged) {
        const Remedy remedy = RemedyFor(result.verdict, std::get<AdaptivePlan>(plan.iteration));
        own_.retries.push_back(
            {stack, first + i, remedy, OutcomeOf(plan, result, 1, result.steps)});
        continue;
      }
      ++done;
      steps += result.steps;
      worst = {result.verdict, std::max(worst.steps, result.steps),
               std::max(worst.scale, result.scale), std::max(worst.lower, result.lower),
               std::max(worst.residual, result.residual)};
    }
    own_.outcomes.push_back(done > 0 ? OutcomeOf(plan, worst, done, steps) : Outcome{});
    own_.outcomes.back().done_by[static_cast<size_t>(Method::kPolynomial)] = done;
  }

  size_t stack_;
  int64_t first_;
  Pass own_;  // Its outcomes begin at `stack_`.
};

// About the work of 128 matrices of 4 × 4, in whole vectors.
int64_t TaskSize(const Layout& layout) {
  return std::clamp<int64_t>(RoundUp(2048 / (layout.rows * layout.cols), 16), 32,
                             LaneTask::kMostMatrices);
}

}  // namespace

void RunInLanes(std::span<const Matrices> stacks, Backend& backend, Pass& pass) {
  std::vector<LaneTask> tasks;
  int64_t room = 0;  // In the last task.
  for (size_t i = 0; i < stacks.size(); ++i) {
    if (i > 0 && stacks[i].plan != stacks[i - 1].plan) room = 0;
    for (int64_t first = 0; first < stacks[i].count && RunsInLanes(*stacks[i].plan);) {
      if (room == 0) {
        tasks.emplace_back(i, first);
        room = TaskSize(stacks[i].plan->layout);
      }
      const int64_t length = std::min(room, stacks[i].count - first);
      tasks.back().count += length;
      first += length;
      room -= length;
    }
  }
  if (tasks.empty()) return;
  Backend& host = *backend.info().host;
  host.ForEach(std::ssize(tasks), [&](int64_t i) { tasks[i].Run(stacks, *host.info().lanes); });
  for (const LaneTask& task : tasks) task.AddTo(pass);
}

}  // namespace cans
