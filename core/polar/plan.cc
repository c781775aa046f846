#include "core/polar/plan.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/numbers.h"
#include "absl/strings/str_format.h"
#include "core/base/buffer_pool.h"
#include "core/base/status.h"
#include "core/polar/form.h"
#include "core/schedule/precision.h"
#include "core/schedule/presets.h"
#include "core/schedule/query.h"

namespace cans {
namespace {

constexpr int kDefaultSteps = 5;

class Planner {
 public:
  Planner(const Request& request, Precision precision, const BackendTraits& traits,
          ScheduleCache& cache)
      : request_(request), asked_(precision), traits_(traits), cache_(cache) {}

  absl::StatusOr<Plan> operator()(const Exact& exact) const {
    CANS_ASSIGN_OR_RETURN(Plan plan, Adaptive(exact.tolerance, exact.degree));
    if (exact.interval) {
      const auto [a, b] = *exact.interval;
      if (!(a >= 0 && a <= b && b > 0 && std::isfinite(b))) {
        return Invalid("interval [", a, ", ", b, "] needs 0 <= a <= b, with b positive and finite");
      }
      // The upper end goes unused: were it too low, singular values would silently change sign.
      std::get<AdaptivePlan>(plan.iteration).lower_hint = a;
    }
    return plan;
  }

  absl::StatusOr<Plan> operator()(const RetractOptions& options) const {
    if (!std::isfinite(options.step_size)) {
      return Invalid("step size ", options.step_size, " is not finite");
    }
    if (!request_.has_step && (options.project || options.step_size != 1)) {
      return Invalid("projection and a step size need the step apart from the point");
    }
    CANS_ASSIGN_OR_RETURN(Plan plan, Adaptive(options.tolerance, std::nullopt));
    auto& adaptive = std::get<AdaptivePlan>(plan.iteration);
    adaptive.must_measure = false;
    adaptive.may_escalate = asked_ == Precision::kAuto && plan.layout.precision == Precision::kF32;
    if (request_.has_step) plan.step_size = options.step_size;
    plan.project = options.project;
    return plan;
  }

  absl::StatusOr<Plan> operator()(const Budget& budget) const {
    if (budget.normalization == Normalization::kNone) {
      return Invalid("budget mode needs Gelfand or Frobenius normalization");
    }
    if (asked_ != Precision::kAuto) return BudgetIn(asked_, budget);
    absl::StatusOr<Plan> best = BudgetIn(Precision::kF32, budget);
    if (!best.ok()) return BudgetIn(Precision::kF64, budget);
    if (traits_.Speed(Precision::kBF16) > traits_.Speed(Precision::kF32)) {
      absl::StatusOr<Plan> low = BudgetIn(Precision::kBF16, budget);
      if (low.ok() && Time(*low) < Time(*best)) return low;
    }
    return best;
  }

  absl::StatusOr<Plan> operator()(const Preset& preset) const {
    CANS_ASSIGN_OR_RETURN(const Custom custom, ExpandPreset(preset));
    return (*this)(custom);
  }

  absl::StatusOr<Plan> operator()(const Custom& custom) const {
    CANS_RETURN_IF_ERROR(CheckSteps(std::ssize(custom.coefficients)));
    int degree = 3;
    for (const OddPolynomial& p : custom.coefficients) {
      if (p.empty() || !std::ranges::all_of(p, [](double c) { return std::isfinite(c); })) {
        return Invalid("each step needs at least one coefficient, and all must be finite");
      }
      degree = std::max(degree, Degree(p));
    }
    if (!(custom.safety_factor >= 1e-6 && custom.safety_factor <= 1e6) ||
        !(custom.min_norm >= 0 && std::isfinite(custom.min_norm))) {
      return Invalid("safety factor ", custom.safety_factor, " and minimum norm ", custom.min_norm,
                     " need to be from 1e-6 to 1e6, and finite and not negative");
    }
    if (custom.normalization != Normalization::kFrobenius &&
        (custom.safety_factor != 1 || custom.min_norm != 0)) {
      return Invalid("a safety factor or minimum norm needs Frobenius normalization");
    }
    if (custom.normalization == Normalization::kGelfand && custom.coefficients[0].size() < 2) {
      return Invalid("Gelfand normalization needs a first step of degree 3 or more");
    }
    const bool low = asked_ == Precision::kAuto && request_.dtype == DType::kBF16 &&
                     traits_.Speed(Precision::kBF16) > traits_.Speed(Precision::kF32) &&
                     CheckDegree(degree, Precision::kBF16).ok();
    const Precision precision = low ? Precision::kBF16 : AtLeastF32(degree);
    CANS_RETURN_IF_ERROR(CheckDegree(degree, precision));
    Plan plan = Fixed(precision, custom.coefficients, custom.normalization);
    plan.scaling.safety_factor = custom.safety_factor;
    plan.scaling.min_norm = custom.min_norm;
    return plan;
  }

 private:
  Layout LayoutIn(Precision precision) const {
    return {.rows = std::max(request_.rows, request_.cols),
            .cols = std::min(request_.rows, request_.cols),
            .transposed = request_.rows < request_.cols,
            .dtype = request_.dtype,
            .precision = precision};
  }

  Precision AtLeastF32(int degree) const {
    if (asked_ != Precision::kAuto) return asked_;
    const bool fits = request_.dtype != DType::kF64 && CheckDegree(degree, Precision::kF32).ok();
    return fits ? Precision::kF32 : Precision::kF64;
  }

  Plan Fixed(Precision precision, std::vector<OddPolynomial> steps, Normalization norm) const {
    Plan plan{.layout = LayoutIn(precision)};
    if (norm == Normalization::kGelfand) plan.scaling.rule = Scaling::Rule::kPowerOfTwo;
    if (norm == Normalization::kFrobenius) plan.scaling.rule = Scaling::Rule::kFrobenius;
    std::vector<int> segments(steps.size(), 1);
    plan.iteration =
        FixedPlan{std::move(steps), std::move(segments), norm == Normalization::kGelfand};
    return plan;
  }

  absl::StatusOr<Plan> BudgetIn(Precision precision, const Budget& budget) const {
    ScheduleQuery query{.steps = budget.steps,
                        .delta = budget.delta,
                        .degrees = budget.degrees,
                        .precision = precision};
    if (!query.steps && query.degrees.size() < 2) query.steps = kDefaultSteps;
    CANS_ASSIGN_OR_RETURN(Schedule schedule, FindSchedule(query, cache_));
    Plan plan = Fixed(precision, std::move(schedule.coefficients), budget.normalization);
    auto& fixed = std::get<FixedPlan>(plan.iteration);
    fixed.segments = PlaceRestarts(fixed.steps, budget.delta, plan.layout, traits_);
    fixed.interval = schedule.interval;
    fixed.delta = budget.delta;
    plan.layout.spare = fixed.segments.size() < fixed.steps.size();
    return plan;
  }

  double Time(const Plan& plan) const {
    const auto& fixed = std::get<FixedPlan>(plan.iteration);
    return Flops(fixed.steps, fixed.segments, ProductCosts(plan.layout, traits_.triangular)) /
           traits_.Speed(plan.layout.precision);
  }

  absl::StatusOr<Plan> Adaptive(std::optional<double> tolerance, std::optional<int> degree) const {
    const Precision precision = AtLeastF32(degree.value_or(5));
    if (precision < Precision::kF32) {
      return Invalid("the polar factor cannot be reached in ", Name(precision),
                     "; use precision f32 or f64, or budget mode");
    }
    CANS_RETURN_IF_ERROR(CheckDegree(degree.value_or(5), precision));
    Plan plan{.layout = LayoutIn(precision), .scaling = {Scaling::Rule::kPowerOfTwo}};
    const Precision coarser = std::min(precision, PrecisionOf(request_.dtype));
    const double floor = ToleranceFloor(coarser, plan.layout.rows, plan.layout.cols);
    if (tolerance && !(*tolerance > 0 && std::isfinite(*tolerance))) {
      return Invalid("tolerance ", *tolerance, " is not a positive number");
    }
    if (tolerance && *tolerance < floor) {
      return Invalid("tolerance ", *tolerance, " is below what ", Name(coarser), " reaches at ",
                     request_.rows, " x ", request_.cols, " (", floor, ")",
                     coarser == Precision::kF64 ? "" : "; send f64, and compute in it");
    }
    plan.layout.spare = GramFormPays(plan.layout, traits_) && degree.value_or(5) <= 5;
    plan.iteration = AdaptivePlan{
        .tolerance = tolerance.value_or(floor), .degree = degree, .gram_form = plan.layout.spare};
    return plan;
  }

  const Request& request_;
  const Precision asked_;
  const BackendTraits& traits_;
  ScheduleCache& cache_;
};

}  // namespace

absl::StatusOr<Plan> MakePlan(const Request& request, const BackendTraits& traits,
                              ScheduleCache& cache) {
  const Precision precision =
      std::visit([](const auto& o) { return o.precision; }, request.options);
  if (precision == Precision::kIdeal) {
    return Invalid("precision ideal is for schedule queries; compute in bf16, f32 or f64");
  }
  if (precision != Precision::kAuto && traits.Speed(precision) == 0) {
    return Invalid("this device cannot compute in ", Name(precision), "; use precision auto");
  }
  const Planner planner(request, precision, traits, cache);
  if (const auto* retract = std::get_if<RetractOptions>(&request.options)) return planner(*retract);
  return std::visit(planner, std::get<OrthogonalizeOptions>(request.options).mode);
}

Plan Escalated(Plan plan) {
  plan.layout.precision = Precision::kF64;
  std::get<AdaptivePlan>(plan.iteration).may_escalate = false;
  return plan;
}

size_t WorkspaceBytes(const Plan& plan, const Backend& backend) {
  size_t bytes = backend.HostBytes(plan.layout);
  const auto* adaptive = std::get_if<AdaptivePlan>(&plan.iteration);
  if (adaptive != nullptr && adaptive->may_escalate) {
    bytes = std::max(bytes, backend.HostBytes(Escalated(plan).layout));
  }
  return BufferPool::Footprint(bytes);
}

double ToleranceFloor(Precision precision, int64_t rows, int64_t cols) {
  const double root = std::sqrt(static_cast<double>(std::max<int64_t>(cols, 1)));
  // Rounding an orthonormal matrix costs up to 2·roundoff·√n. In f32 and f64 the iteration's own
  // sums, which have up to `rows` terms, add more than that.
  double units = 2.5 * root;
  if (precision >= Precision::kF32) {
    units = (precision == Precision::kF32 ? 16 : 64) * (root + 4) +
            std::sqrt(static_cast<double>(rows)) / 4;
  }
  // Two digits, so that a caller can copy the floor from a message and have it accepted.
  double rounded = 0;
  const std::string text = absl::StrFormat("%.1e", units * LimitsOf(precision).roundoff);
  return absl::SimpleAtod(text, &rounded) ? rounded : 0;
}

}  // namespace cans
