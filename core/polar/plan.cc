#include "core/polar/plan.h"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "absl/strings/numbers.h"
#include "absl/strings/str_format.h"
#include "core/base/buffer_pool.h"
#include "core/base/constants.h"
#include "core/base/float_mode.h"
#include "core/base/status.h"
#include "core/polar/blocks.h"
#include "core/polar/gram_form.h"
#include "core/polar/integers.h"
#include "core/polar/placement.h"
#include "core/schedule/circuit.h"
#include "core/schedule/fastest.h"
#include "core/schedule/polar_switch.h"
#include "core/schedule/precision.h"
#include "core/schedule/presets.h"
#include "core/schedule/query.h"

namespace cans {
namespace {

constexpr int kDefaultSteps = 5;

class Planner {
 public:
  Planner(const Request& request, Precision precision, Method method, const BackendTraits& traits,
          ScheduleCache& cache)
      : request_(request), asked_(precision), method_(method), traits_(traits), cache_(cache) {}

  absl::StatusOr<Plan> operator()(const Exact& exact) const {
    if (exact.degree && method_ == Method::kFastest) {
      return Invalid(
          "a degree asks for polynomials, so in exact mode it cannot go with method fastest; leave "
          "one out");
    }
    CANS_ASSIGN_OR_RETURN(Plan plan, Adaptive(exact.tolerance, exact.degree));
    if (exact.interval) {
      const auto [a, b] = *exact.interval;
      if (!(a >= 0 && a <= b && b > 0 && std::isfinite(b))) {
        return Invalid("interval [", a, ", ", b, "] needs 0 <= a <= b, with b positive and finite");
      }
      // The upper end goes unused: were it too low, singular values would silently change sign.
      auto& adaptive = std::get<AdaptivePlan>(plan.iteration);
      adaptive.lower_hint = a;
      adaptive.in_lanes = false;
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

  // U is a retraction in f64. That takes fewer passes over a matrix than f32, and is no slower.
  absl::StatusOr<Plan> operator()(Goal goal) const {
    const auto [dtype, rows, cols] = std::tie(request_.dtype, request_.rows, request_.cols);
    if (goal == Goal::kRotation && rows != cols)
      return Invalid("the matrices are ", rows, " x ", cols, ", but a rotation is square");
    // Outside the lanes, U's determinant is found after U has been rounded.
    if (goal == Goal::kRotation && dtype < DType::kF32 && cols > kMaxLaneColsInF64) {
      return Invalid("a rotation in ", Name(dtype), " has at most ", kMaxLaneColsInF64,
                     " rows, not ", rows, "; send f32");
    }
    CANS_ASSIGN_OR_RETURN(Plan plan, (*this)(RetractOptions{}));
    auto& adaptive = std::get<AdaptivePlan>(plan.iteration);
    adaptive.in_lanes =
        plan.layout.cols <= kMaxLaneColsInF64 && rows * cols <= kMaxLaneEntriesInF64;
    adaptive.closed_form = rows == cols && (cols == 2 || cols == 3);
    const bool left = goal == Goal::kLeft;
    plan.goal = goal;
    plan.completion = {.rows = left ? cols : rows,
                       .cols = left ? rows : cols,
                       .transposed = left,
                       .dtype = dtype,
                       .precision = std::max(Precision::kF32, PrecisionOf(dtype)),
                       .lone_square = left ? rows > cols : cols > rows};
    return plan;
  }

  absl::StatusOr<Plan> operator()(const Budget& budget) const {
    if (budget.normalization == Normalization::kNone) {
      return Invalid("budget mode needs Gelfand or Frobenius normalization");
    }
    if (!(budget.min_norm >= 0 && std::isfinite(budget.min_norm))) {
      return Invalid("minimum norm ", budget.min_norm, " needs to be finite and not negative");
    }
    if (!(budget.max_gain >= 1e-30 || budget.max_gain == 0))
      return Invalid("maximum gain ", budget.max_gain, " is neither 0 nor at least 1e-30");
    if (budget.max_gain > 0 &&
        (budget.min_norm > 0 || budget.normalization != Normalization::kGelfand)) {
      return Invalid("a maximum gain needs Gelfand normalization, and no minimum norm");
    }
    if (asked_ != Precision::kAuto) return BudgetIn(asked_, budget);
    absl::StatusOr<Plan> best = BudgetIn(Precision::kF32, budget);
    if (!best.ok()) return BudgetIn(Precision::kF64, budget);
    ConsiderIntegers(*best);
    // f16 has three more bits than bf16, which Polar Switch needs.
    const bool f16 = method_ == Method::kFastest && BeatsF32(Precision::kF16);
    if (f16 || BeatsF32(Precision::kBF16)) {
      absl::StatusOr<Plan> low = BudgetIn(f16 ? Precision::kF16 : Precision::kBF16, budget);
      if (low.ok() && Time(*low) < Time(*best)) return low;
    }
    return best;
  }

  absl::StatusOr<Plan> operator()(const Preset& preset) const {
    if (preset.name == kPolarSwitchPreset) return PublishedPolarSwitch(preset.steps);
    CANS_ASSIGN_OR_RETURN(const Custom custom, ExpandPreset(preset));
    return (*this)(custom);
  }

  absl::StatusOr<Plan> operator()(const Custom& custom) const {
    if (method_ == Method::kFastest) {
      return Invalid(
          "a preset or coefficients are run exactly as given, so they cannot go with method "
          "fastest; use budget mode, or leave the method out");
    }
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
                     BeatsF32(Precision::kBF16) && CheckDegree(degree, Precision::kBF16).ok();
    const Precision precision = low ? Precision::kBF16 : AtLeastF32(degree);
    CANS_RETURN_IF_ERROR(CheckDegree(degree, precision));
    FixedPlan fixed{.steps = static_cast<int>(custom.coefficients.size())};
    for (const OddPolynomial& p : custom.coefficients) fixed.circuits.push_back(CircuitOf(p));
    Plan plan = Fixed(precision, custom.normalization, std::move(fixed));
    plan.scaling.safety_factor = custom.safety_factor;
    plan.scaling.min_norm = custom.min_norm;
    return plan;
  }

 private:
  // A plan that lacks its iteration.
  Plan Blank(Precision precision, Normalization norm) const {
    Layout layout{.rows = std::max(request_.rows, request_.cols),
                  .cols = std::min(request_.rows, request_.cols),
                  .transposed = request_.rows < request_.cols,
                  .dtype = request_.dtype,
                  .precision = precision};
    ChooseBlocks(traits_, layout);
    Plan plan{layout, CostsOf(layout, traits_)};
    if (norm == Normalization::kGelfand) plan.scaling.rule = Scaling::Rule::kPowerOfTwo;
    if (norm == Normalization::kFrobenius) plan.scaling.rule = Scaling::Rule::kFrobenius;
    return plan;
  }

  bool BeatsF32(Precision precision) const {
    return traits_.Speed(precision) > traits_.Speed(Precision::kF32);
  }

  Precision AtLeastF32(int degree) const {
    if (asked_ != Precision::kAuto) return asked_;
    const bool fits = request_.dtype != DType::kF64 && CheckDegree(degree, Precision::kF32).ok();
    return fits ? Precision::kF32 : Precision::kF64;
  }

  Plan Fixed(Precision precision, Normalization norm, FixedPlan fixed) const {
    Plan plan = Blank(precision, norm);
    fixed.gelfand = norm == Normalization::kGelfand;
    for (const FixedPlan* each = &fixed; each != nullptr; each = each->polynomial.get()) {
      for (const Circuit& circuit : each->circuits) {
        plan.layout.spare |= Place(circuit, precision).needs_spare;
      }
    }
    // Its first operation is about R − R². The small eigenvalues come through R, and would not
    // survive its rounding. The large ones, whose rounding does the harm, cancel.
    plan.layout.unrounded_gram =
        fixed.method == Method::kPolarSwitch && precision < Precision::kF32;
    plan.iteration = std::move(fixed);
    return plan;
  }

  // It takes Gelfand's bound, which is never below σ₁ as the first circuit sees it. A Frobenius
  // norm can be, once the matrix is rounded to 16 bits, and these circuits have no margin.
  absl::StatusOr<Plan> PublishedPolarSwitch(std::optional<int> steps) const {
    if (method_ != Method::kDefault) {
      return Invalid("the polar-switch preset is a method itself, so it cannot go with method ",
                     Name(method_));
    }
    FixedPlan fixed{.circuits = PolarSwitch(), .method = Method::kPolarSwitch};
    fixed.steps = static_cast<int>(fixed.circuits.size());
    if (steps.value_or(fixed.steps) != fixed.steps) {
      return Invalid("the polar-switch preset has ", fixed.steps, " steps, not ", *steps);
    }
    return Fixed(AtLeastF32(5), Normalization::kGelfand, std::move(fixed));
  }

  absl::StatusOr<Plan> BudgetIn(Precision precision, const Budget& budget) const {
    ScheduleQuery query{.steps = budget.steps,
                        .delta = budget.delta,
                        .degrees = budget.degrees,
                        .precision = precision};
    if (!query.steps && query.degrees.size() < 2) query.steps = kDefaultSteps;
    CANS_ASSIGN_OR_RETURN(Schedule schedule, FindSchedule(query, cache_));
    const OperationCosts costs = Blank(precision, budget.normalization).costs;
    schedule.circuits = JoinSteps(schedule.coefficients, budget.delta, precision, costs);
    FixedPlan fixed{.circuits = schedule.circuits,
                    .steps = static_cast<int>(schedule.coefficients.size()),
                    .gelfand = budget.normalization == Normalization::kGelfand,
                    .interval = schedule.interval,
                    .delta = budget.delta};
    if (method_ == Method::kFastest) {
      schedule = Fastest(std::move(schedule), budget.delta, true, costs, cache_);
    }
    if (schedule.method != Method::kPolynomial) {
      const bool may_fail = schedule.method == Method::kRational;
      fixed = {.circuits = schedule.circuits,
               .steps = static_cast<int>(schedule.circuits.size()),
               .method = schedule.method,
               .interval = schedule.interval,
               .delta = budget.delta,
               .polynomial = may_fail ? std::make_shared<FixedPlan>(std::move(fixed)) : nullptr};
    }
    // Far below the interval the steps are linear. So the rest of a floor's effect is had by
    // shrinking the result, where it cannot underflow.
    const double linear = std::max(fixed.interval.lower / kLinearBelow, kLeastLinear);
    Plan plan = Fixed(precision, budget.normalization, std::move(fixed));
    if (budget.max_gain > 0) plan.scaling.min_scale = schedule.slope_at_zero / budget.max_gain;
    plan.scaling.damp_below = std::max(budget.min_norm, plan.scaling.min_scale * linear);
    return plan;
  }

  // Rounding to integers blurs a wider type by more than its own rounding has.
  void ConsiderIntegers(Plan& plan) const {
    if (SizeOf(request_.dtype) > 2 || IntegerSaving(plan.layout, plan.costs, traits_) <= 0) return;
    plan.layout.integers = LimitsInIntegers(std::get<FixedPlan>(plan.iteration));
  }

  double Time(const Plan& plan) const {
    const double saved = plan.layout.integers ? IntegerSaving(plan.layout, plan.costs, traits_) : 0;
    return (Cost(std::get<FixedPlan>(plan.iteration).circuits, plan.costs) - saved) /
           traits_.Speed(plan.layout.precision);
  }

  absl::StatusOr<Plan> Adaptive(std::optional<double> tolerance, std::optional<int> degree) const {
    const Precision precision = AtLeastF32(degree.value_or(5));
    if (precision < Precision::kF32) {
      return Invalid("the polar factor cannot be reached in ", Name(precision),
                     "; use precision f32 or f64, or budget mode");
    }
    CANS_RETURN_IF_ERROR(CheckDegree(degree.value_or(5), precision));
    Plan plan = Blank(precision, Normalization::kGelfand);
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
    plan.layout.spare = GramFormPays(precision, plan.costs) && degree.value_or(5) <= kMaxGramDegree;
    plan.iteration = AdaptivePlan{
        .tolerance = tolerance.value_or(floor),
        .rounding_residual = ToleranceFloor(precision, plan.layout.rows, plan.layout.cols),
        .degree = degree,
        .gram_form = plan.layout.spare,
        .rational = traits_.inverts && !degree && method_ != Method::kPolynomial,
        .in_lanes = traits_.lanes && !degree && method_ != Method::kPolynomial &&
                    !request_.has_step && plan.layout.rows <= kMaxLaneRows &&
                    plan.layout.cols <= kMaxLaneCols};
    return plan;
  }

  const Request& request_;
  const Precision asked_;
  const Method method_;
  const BackendTraits& traits_;
  ScheduleCache& cache_;
};

}  // namespace

absl::StatusOr<Plan> MakePlan(const Request& request, const BackendTraits& traits,
                              ScheduleCache& cache) {
  const DefaultFloatMode mode;
  if (const auto* goal = std::get_if<Goal>(&request.options))
    return Planner(request, Precision::kF64, Method::kDefault, traits, cache)(*goal);
  const auto* retract = std::get_if<RetractOptions>(&request.options);
  const auto* options = std::get_if<OrthogonalizeOptions>(&request.options);
  const Precision precision = retract != nullptr ? retract->precision : options->precision;
  if (precision == Precision::kIdeal) {
    return Invalid("precision ideal is for schedule queries; compute in bf16, f32 or f64");
  }
  if (precision != Precision::kAuto && traits.Speed(precision) == 0) {
    return WithReason(kReasonPrecision,
                      Invalid(kWordsOfPrecision, " ", Name(precision), "; use precision auto"));
  }
  const Method method = retract != nullptr ? retract->method : options->method;
  CANS_RETURN_IF_ERROR(CheckRequestable(method));
  const Planner planner(request, precision, method, traits, cache);
  if (retract != nullptr) return planner(*retract);
  if (options->compress && !std::holds_alternative<Budget>(options->mode)) {
    return Invalid("compress is for budget mode; give steps or delta");
  }
  return std::visit(planner, options->mode);
}

Plan WithRemedy(Plan plan, Remedy remedy) {
  auto* adaptive = std::get_if<AdaptivePlan>(&plan.iteration);
  if (remedy == Remedy::kRecompute) {
    plan.layout.recomputed = true;
  } else if (adaptive == nullptr) {
    plan.iteration = FixedPlan(*std::get<FixedPlan>(plan.iteration).polynomial);
    plan.layout.integers.reset();
  } else if (remedy == Remedy::kPolynomials) {
    adaptive->rational = false;
  } else if (remedy == Remedy::kNoise) {
    ++adaptive->perturbations;
  } else if (remedy == Remedy::kWorkspace) {
    adaptive->in_lanes = false;
  } else if (remedy == Remedy::kIteration) {
    adaptive->closed_form = false;
  } else {
    plan.layout.precision = Precision::kF64;
    adaptive->may_escalate = false;
    adaptive->rounding_residual =
        ToleranceFloor(Precision::kF64, plan.layout.rows, plan.layout.cols);
  }
  return plan;
}

bool RoundsResult(const Layout& layout) { return PrecisionOf(layout.dtype) < layout.precision; }

size_t WorkspaceBytes(const Plan& plan, const Backend& backend, size_t count) {
  size_t bytes = backend.HostBytes({plan.layout, count});
  const auto* adaptive = std::get_if<AdaptivePlan>(&plan.iteration);
  if (adaptive != nullptr && adaptive->may_escalate) {
    bytes = std::max(bytes, backend.HostBytes({WithRemedy(plan, Remedy::kF64).layout, count}));
  }
  if (plan.goal != Goal::kFactor)
    bytes = std::max(bytes, backend.info().host->HostBytes({plan.completion, count}));
  return BufferPool::Footprint(bytes);
}

double ToleranceFloor(Precision precision, int64_t rows, int64_t cols) {
  const double root = std::sqrt(static_cast<double>(std::max<int64_t>(cols, 1)));
  // Rounding an orthonormal matrix costs up to 2·roundoff·√n. In f32 and f64 the iteration's own
  // sums, which have up to `rows` terms, add more than that.
  double units = 2.5 * root;
  if (precision >= Precision::kF32) {
    units = (precision == Precision::kF32 ? kRoundoffsInF32 : kRoundoffsInF64) * (root + 4) +
            std::sqrt(static_cast<double>(rows)) / 4;
  }
  // Two digits, so that a caller can copy the floor from a message and have it accepted.
  double rounded = 0;
  const std::string text = absl::StrFormat("%.1e", units * LimitsOf(precision).roundoff);
  return absl::SimpleAtod(text, &rounded) ? rounded : 0;
}

}  // namespace cans
