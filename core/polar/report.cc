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

Report ReportOf(const Plan& plan, const Outcome& outcome) {
  Report report{.steps = outcome.steps,
                .matmuls = outcome.matmuls,
                .scale = outcome.scale,
                .interval = outcome.interval,
                .residual = outcome.residual,
                .converged = outcome.unconverged == 0,
                .unconverged_matrices = outcome.unconverged,
                .zero_matrices = outcome.zero,
                .precision = std::max(plan.layout.precision, outcome.precision),
                .method = outcome.method,
                .integer_matrices = outcome.in_integers};
  if (const auto* fixed = std::get_if<FixedPlan>(&plan.iteration)) {
    report.delta = fixed->delta;
    if (outcome.matmuls == 0) report.method = fixed->method;
  } else {
    report.tolerance = std::get<AdaptivePlan>(plan.iteration).tolerance;
  }
  return report;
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
