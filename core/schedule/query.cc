#include "core/schedule/query.h"

#include <cmath>

#include "core/base/float_mode.h"
#include "core/base/status.h"
#include "core/schedule/circuit.h"
#include "core/schedule/fastest.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

constexpr int kDefaultDegree = 5;
constexpr double kMaxUpper = 1e15;  // Keeps b to the 15th power, and its inverse, inside a double.

absl::Status CheckInterval(Interval interval) {
  const auto [a, b] = interval;
  if (!(a > 0 && a <= b)) return Invalid("interval [", a, ", ", b, "] needs 0 < a <= b");
  if (b > kMaxUpper || b < 1 / kMaxUpper || a / b < kMinRatio) {
    return Invalid("interval [", a, ", ", b, "] needs b from ", 1 / kMaxUpper, " to ", kMaxUpper,
                   " and a/b of at least ", kMinRatio);
  }
  return absl::OkStatus();
}

absl::StatusOr<CompositionKey> KeyOf(const ScheduleQuery& query, Precision precision) {
  CompositionKey key{.degrees = query.degrees, .precision = precision};
  if (key.degrees.empty()) key.degrees = {kDefaultDegree};
  if (query.steps) {
    CANS_RETURN_IF_ERROR(CheckSteps(*query.steps));
    key.steps = *query.steps;
  }
  if (const int64_t listed = std::ssize(key.degrees); listed > 1) {
    CANS_RETURN_IF_ERROR(CheckSteps(listed));
    if (query.steps && *query.steps != listed) {
      return Invalid(listed, " degrees do not match ", *query.steps,
                     " steps; give one degree, or one for each step");
    }
    key.steps = static_cast<int>(listed);
  }
  for (const int degree : key.degrees) CANS_RETURN_IF_ERROR(CheckDegree(degree, precision));
  if (query.interval) {
    CANS_RETURN_IF_ERROR(CheckInterval(*query.interval));
    key.lower = query.interval->lower / query.interval->upper;
  }
  if (query.delta) {
    key.delta = *query.delta;
    if (!(key.delta > 0 && key.delta < 1)) {
      return Invalid("delta ", key.delta, " is not between 0 and 1");
    }
    if (const double floor = LimitsOf(precision).min_delta; key.delta < floor) {
      return Invalid("delta ", key.delta, " is below what ", Name(precision), " reaches (", floor,
                     "); use a larger delta or a higher precision");
    }
  }
  const int given = int{key.lower > 0} + int{key.steps > 0} + int{key.delta > 0};
  if (given != 2) {
    return Invalid("a schedule needs exactly two of interval, steps and delta, but got ", given);
  }
  return key;
}

absl::StatusOr<Schedule> FindIn(Precision precision, const ScheduleQuery& query,
                                ScheduleCache& cache) {
  CANS_ASSIGN_OR_RETURN(const CompositionKey key, KeyOf(query, precision));
  const auto composition = cache.Get(key);
  if (key.steps == 0 && composition->delta() > key.delta) {
    return Invalid("delta ", key.delta, " needs more than ", kMaxSteps,
                   " steps from this interval; raise its lower end or the degree");
  }
  Schedule schedule{.interval = query.interval.value_or(Interval{composition->lower, 1}),
                    .delta = composition->delta(),
                    .precision = precision};
  for (const Composition::Step& step : composition->steps) {
    const bool first = schedule.coefficients.empty();
    const auto& p = std::get<OddPolynomial>(step.function);
    schedule.coefficients.push_back(first ? DivideArgument(p, schedule.interval.upper) : p);
    schedule.circuits.push_back(CircuitOf(schedule.coefficients.back()));
  }
  schedule.slope_at_zero = SlopeAtZero(schedule.circuits);
  schedule.matmuls = Matmuls(schedule.circuits);
  return schedule;
}

absl::StatusOr<Schedule> FindPolynomials(const ScheduleQuery& query, ScheduleCache& cache) {
  if (query.precision != Precision::kAuto) return FindIn(query.precision, query, cache);
  for (const Precision precision : {Precision::kBF16, Precision::kF32}) {
    auto schedule = FindIn(precision, query, cache);
    if (schedule.ok() && (query.delta || schedule->delta >= LimitsOf(precision).min_delta)) {
      return schedule;
    }
  }
  return FindIn(Precision::kF64, query, cache);
}

}  // namespace

absl::Status CheckSteps(int64_t steps) {
  if (steps >= 1 && steps <= kMaxSteps) return absl::OkStatus();
  return Invalid(steps, " steps is outside the range 1 to ", kMaxSteps);
}

absl::Status CheckRequestable(Method method) {
  if (method <= Method::kFastest) return absl::OkStatus();
  return Invalid("method ", Name(method), " is the planner's to choose; use polynomial or fastest");
}

absl::StatusOr<Schedule> FindSchedule(const ScheduleQuery& query, ScheduleCache& cache) {
  const DefaultFloatMode mode;
  CANS_RETURN_IF_ERROR(CheckRequestable(query.method));
  CANS_ASSIGN_OR_RETURN(Schedule schedule, FindPolynomials(query, cache));
  if (query.method != Method::kFastest) return schedule;
  // A query names no matrix or device. This is a Transformer's typical weight, on a device that has
  // inverses, and whose symmetric products are whole.
  const OperationCosts typical(4, 1, false, true);
  const double delta = query.delta.value_or(schedule.delta);
  return Fastest(std::move(schedule), delta, !query.interval, typical, cache);
}

}  // namespace cans
