#include "core/polar/execute.h"

#include <algorithm>
#include <deque>
#include <tuple>

#include "core/polar/in_lanes.h"
#include "core/polar/in_workspaces.h"

namespace cans {
namespace {

// So that the records of a great many small matrices take little memory.
constexpr int64_t kMatricesAtOnce = 1 << 16;

void RunAgain(std::span<const Matrices> stacks, Backend& backend, ScheduleCache& cache,
              Pass& pass) {
  const auto kind = [&](const Pass::Retry& retry) {
    return std::tuple(stacks[retry.stack].plan, retry.remedy);
  };
  std::ranges::stable_sort(pass.retries, {}, kind);
  std::deque<Plan> plans;
  std::vector<Matrices> again;
  for (size_t i = 0; i < pass.retries.size(); ++i) {
    const Pass::Retry& retry = pass.retries[i];
    if (i == 0 || kind(retry) != kind(pass.retries[i - 1]))
      plans.push_back(WithRemedy(*stacks[retry.stack].plan, retry.remedy));
    again.push_back(stacks[retry.stack].Part(retry.index, 1));
    again.back().plan = &plans.back();
  }
  std::vector<Outcome> outcomes = Execute(again, backend, cache);
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const auto& [stack, index, remedy, so_far] = pass.retries[i];
    outcomes[i].flops += so_far.flops;
    outcomes[i].failed_checks += so_far.failed_checks;
    outcomes[i].wrong_runs += so_far.wrong_runs;
    outcomes[i].left_integers |= so_far.in_integers | so_far.left_integers;
    if (remedy != Remedy::kF64) outcomes[i].matmuls += so_far.matmuls;
    Add(outcomes[i], pass.outcomes[stack]);
  }
}

std::vector<Outcome> RunTogether(std::span<const Matrices> stacks, Backend& backend,
                                 ScheduleCache& cache) {
  Pass pass{.outcomes = std::vector<Outcome>(stacks.size())};
  RunInLanes(stacks, backend, pass);
  RunInWorkspaces(stacks, backend, cache, pass);
  if (!pass.retries.empty()) RunAgain(stacks, backend, cache, pass);
  return std::move(pass.outcomes);
}

}  // namespace

std::vector<Outcome> Execute(std::span<const Matrices> stacks, Backend& backend,
                             ScheduleCache& cache) {
  std::vector<Outcome> outcomes(stacks.size());
  int64_t taken = 0;  // Of the next stack.
  for (size_t next = 0; next < stacks.size();) {
    const size_t first = next;
    std::vector<Matrices> parts;
    for (int64_t room = kMatricesAtOnce; room > 0 && next < stacks.size();) {
      const Matrices& stack = stacks[next];
      if (taken > 0 && stack.interrupt != nullptr) {
        const absl::Status stop = stack.interrupt->Check();
        outcomes[next].status.Update(stop);
        if (!stop.ok()) taken = stack.count;
      }
      parts.push_back(stack.Part(taken, std::min(room, stack.count - taken)));
      room -= parts.back().count;
      if ((taken += parts.back().count) < stack.count) continue;
      ++next;
      taken = 0;
    }
    const std::vector<Outcome> found = RunTogether(parts, backend, cache);
    for (size_t i = 0; i < found.size(); ++i) Add(found[i], outcomes[first + i]);
  }
  return outcomes;
}

}  // namespace cans
