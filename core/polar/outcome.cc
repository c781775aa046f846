#include "core/polar/outcome.h"

#include <algorithm>
#include <utility>

namespace cans {

void Add(const Outcome& part, Outcome& whole) {
  whole.status.Update(part.status);
  whole.steps = std::max(whole.steps, part.steps);
  if (std::pair(part.matmuls, part.method) > std::pair(whole.matmuls, whole.method)) {
    whole.matmuls = part.matmuls;
    whole.method = part.method;
  }
  whole.scale = std::max(whole.scale, part.scale);
  // Only the greatest lower end makes a promise that holds for every matrix.
  if (std::pair(part.interval.lower, part.interval.upper) >
      std::pair(whole.interval.lower, whole.interval.upper)) {
    whole.interval = part.interval;
  }
  whole.residual = std::max(whole.residual, part.residual);
  whole.precision = std::max(whole.precision, part.precision);
  whole.flops += part.flops;
  whole.failed_checks += part.failed_checks;
  whole.wrong_runs += part.wrong_runs;
  whole.withheld += part.withheld;
  whole.unconverged += part.unconverged;
  whole.zero += part.zero;
  whole.in_integers += part.in_integers;
  whole.left_integers += part.left_integers;
  for (size_t i = 0; i < whole.done_by.size(); ++i) whole.done_by[i] += part.done_by[i];
}

}  // namespace cans
