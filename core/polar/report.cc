#include "core/polar/report.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "absl/strings/str_join.h"
#include "core/base/element.h"
#include "core/base/status.h"

namespace cans {
namespace {

// "2 values are NaN, the first at [17, 4]", or nothing if all are finite.
std::string DescribeNonFinite(DType dtype, std::span<const int64_t> shape, const std::byte* data) {
  const int64_t size = std::accumulate(shape.begin(), shape.end(), int64_t{1}, std::multiplies());
  int64_t count = 0;
  int64_t nans = 0;
  int64_t first = 0;
  for (int64_t i = 0; i < size; ++i) {
    const double value = LoadElement(dtype, data, i);
    if (std::isfinite(value)) continue;
    if (count++ == 0) first = i;
    if (std::isnan(value)) ++nans;
  }
  if (count == 0) return "";
  std::vector<int64_t> index(shape.size());
  for (size_t axis = shape.size(); axis-- > 0; first /= shape[axis])
    index[axis] = first % shape[axis];
  const char* kind = nans == count ? "NaN" : (nans == 0 ? "Inf" : "NaN or Inf");
  return absl::StrCat(count, count == 1 ? " value is " : " values are ", kind,
                      count == 1 ? ", at [" : ", the first at [", absl::StrJoin(index, ", "), "]");
}

}  // namespace

Report EmptyReport(const Plan& plan) {
  Report report{.precision = plan.layout.precision};
  if (const auto* fixed = std::get_if<FixedPlan>(&plan.iteration)) {
    report.delta = fixed->delta;
    report.method = fixed->method;
  } else {
    report.tolerance = std::get<AdaptivePlan>(plan.iteration).tolerance;
  }
  return report;
}

void AddOutcome(const Outcome& outcome, Report& report) {
  // Only the greatest lower end makes a promise that holds for every matrix.
  if (report.steps == 0 || outcome.interval.lower > report.interval.lower) {
    report.interval = outcome.interval;
  }
  report.steps = std::max(report.steps, outcome.steps);
  if (outcome.matmuls > report.matmuls) report.method = outcome.method;
  report.matmuls = std::max(report.matmuls, outcome.matmuls);
  report.scale = std::max(report.scale, outcome.scale);
  report.residual = std::max(report.residual, outcome.residual);
  report.precision = std::max(report.precision, outcome.precision);
  report.converged &= outcome.converged;
  if (!outcome.converged) ++report.unconverged_matrices;
  if (outcome.zero) ++report.zero_matrices;
  if (outcome.in_integers) ++report.integer_matrices;
}

absl::Status ExplainFailure(const absl::Status& status, DType dtype, std::span<const int64_t> shape,
                            const std::byte* input, const std::byte* step) {
  if (absl::IsOutOfRange(status)) {
    return Invalid("the iteration overflowed: the result is not finite in ", Name(dtype),
                   "; check the coefficients, the normalization or the step size");
  }
  if (!absl::IsInvalidArgument(status)) return status;
  if (const std::string found = DescribeNonFinite(dtype, shape, input); !found.empty()) {
    return Invalid(found);
  }
  if (const std::string found = step == nullptr ? "" : DescribeNonFinite(dtype, shape, step);
      !found.empty()) {
    return Invalid("in the step, ", found);
  }
  return Invalid("the step times its size overflows; scale them down");
}

}  // namespace cans
