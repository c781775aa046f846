// Inputs that have broken other implementations, and requests that must be refused.

#include <gmock/gmock.h>

#include <cmath>

#include "core/polar/execute.h"
#include "core/polar/report.h"
#include "core/schedule/circuit.h"
#include "core/schedule/polar_switch.h"
#include "tests/support/backend_test.h"

namespace cans::test {
namespace {

using testing::HasSubstr;
using Cases = BackendTest;

Dense D() { return {2, 2, {3, 0, 0, 4}}; }
Dense N() { return {2, 2, {0.722876, 0, 0, 1.119204}}; }
OrthogonalizeOptions Muon() { return {Preset{"muon"}}; }

TEST_P(Cases, ResultsDoNotDependOnScale) {
  const std::pair<DType, double> cases[] = {
      {DType::kF32, 1},         {DType::kF32, 1e-10},    {DType::kF32, 1e-30},
      {DType::kF32, 1e30},      {DType::kF32, 0x1p-147}, {DType::kF32, 8e37},
      {DType::kF64, 1e-200},    {DType::kF64, 1e200},    {DType::kF64, 4e307},
      {DType::kF64, 0x1p-1070}, {DType::kF16, 1e4},      {DType::kF16, 0x1p-24}};
  const Dense budget = ToDense(Run(ToTensor(D(), DType::kF64), {Budget{}, Precision::kF32}).tensor);
  for (const auto& [dtype, scale] : cases) {
    SCOPED_TRACE(testing::Message() << Name(dtype) << " " << scale);
    const Tensor input = ToTensor(scale * D(), dtype);
    const double bound = dtype == DType::kF16 ? 1e-3 : 1e-5;
    EXPECT_LE(Distance(ToDense(Run(input, Muon()).tensor), N()), bound);
    EXPECT_LE(Distance(ToDense(Run(input).tensor), Identity(2)), bound);
    EXPECT_LE(Distance(ToDense(Run(input, {Budget{}, Precision::kF32}).tensor), budget), 2e-3);
  }
}

TEST_P(Cases, ZerosGiveZerosAndSaySo) {
  for (const OrthogonalizeOptions& options : {OrthogonalizeOptions{}, {Budget{}}, Muon()}) {
    const Result result = Run(ToTensor(Constant(4, 4, 0), DType::kF32), options);
    EXPECT_EQ(Norm(ToDense(result.tensor)), 0);
    EXPECT_EQ(result.report.zero_matrices, 1);
    EXPECT_EQ(result.report.converged, !result.report.tolerance.has_value());
  }
}

TEST_P(Cases, ARetractionFromFarOffTheManifoldIsRightOrSaysSo) {
  const Dense xi = Gaussian(9, 4, 1);
  const Tensor step = ToTensor(xi, DType::kF32);
  const Tensor zero = ToTensor(0 * xi, DType::kF32);
  for (const bool project : {false, true}) {
    for (const double size : {1e-30, 1.0, 1e30, 1e39}) {
      const auto result = TryRetract(zero, &step, {.step_size = size, .project = project}).value();
      EXPECT_LE(Distance(ToDense(result.tensor), Polar(xi)), 1e-5) << project << " " << size;
    }
    EXPECT_FALSE(TryRetract(zero, &zero, {.project = project}).value().report.converged);
  }
}

TEST_P(Cases, AProjectedRetractionOfAnySizeNeverFlipsASign) {
  const Dense xi = WithSpectrum(9, 4, {1, 0.1, 0.1, 0.1}, 1);
  for (const DType dtype : {DType::kF32, DType::kF64}) {
    const Tensor step = ToTensor(xi, dtype);
    const Tensor zero = ToTensor(0 * xi, dtype);
    for (int exponent = -290; exponent <= 300; exponent += std::abs(exponent) < 50 ? 1 : 10) {
      RetractOptions options{.step_size = std::pow(10.0, exponent), .project = true};
      const Result result = TryRetract(zero, &step, options).value();
      EXPECT_TRUE(result.report.converged) << exponent;
      EXPECT_LE(Distance(ToDense(result.tensor), Polar(xi)), 1e-5) << exponent;

      options.precision = Precision::kF32;  // Then the sum itself must fit f32.
      const auto forced = TryRetract(zero, &step, options);
      const bool converged = forced.ok() && forced->report.converged;
      EXPECT_TRUE(converged || std::abs(exponent) > 28) << exponent;
      EXPECT_LE(converged ? Distance(ToDense(forced->tensor), Polar(xi)) : 0, 1e-5) << exponent;
    }
  }
}

TEST_P(Cases, AMatrixBelowTheMinimumNormShrinksInProportion) {
  for (const Method method : {Method::kPolynomial, Method::kFastest}) {
    for (const double unit : {1.0, 1e-25, 1e25}) {
      const Tensor input =
          Stack({unit * D(), 0.01 * unit * D(), 0 * D(), 4 * unit * D()}, DType::kF32);
      const Tensor whole = Run(input, {.mode = Budget{}, .method = method}).tensor;
      const Tensor damped =
          Run(input, {.mode = Budget{.min_norm = 10 * unit}, .method = method}).tensor;
      const double shares[] = {0.5, 0.005, 0, 1};  // ‖D‖ is 5.
      for (int i = 0; i < 4; ++i) {
        EXPECT_LE(Distance(ToDense(damped, i), shares[i] * ToDense(whole, i)), 1e-6 * shares[i]);
      }
    }
  }
}

TEST_P(Cases, NoValueGainsMoreThanItMay) {
  const Dense a = WithSpectrum(480, 120, std::vector<double>(120, 1), 1);
  for (const Method method : {Method::kPolynomial, Method::kFastest}) {
    const auto run = [&](double size, double gain) {
      return Run(ToTensor(size * a, DType::kBF16),
                 {.mode = Budget{.max_gain = gain}, .method = method});
    };
    EXPECT_EQ(Distance(ToDense(run(1, 1e10).tensor), ToDense(run(1, 0).tensor)), 0);
    EXPECT_LE(OrthogonalityError(ToDense(run(1e-9, 1e10).tensor)), 0.3);
    for (const double size : {2e-11, 1e-13, 1e-30}) {
      const std::vector<double> values = LargeSingularValues(ToDense(run(size, 1e10).tensor));
      EXPECT_GE(values.back() / size, 0.9e10) << size;
      EXPECT_LE(values.front() / size, 1.05e10) << size;
    }
  }
}

TEST(Report, AStacksIntervalHoldsForEachOfItsMatrices) {
  Outcome stack;
  for (const double lower : {0.002, 0.003, 0.001}) Add({.steps = 1, .interval = {lower, 1}}, stack);
  EXPECT_EQ(stack.interval.lower, 0.003);
}

TEST(TensorDeathTest, ElementsOfAnotherTypeAreNotGiven) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const Tensor tensor = ToTensor(D(), DType::kF32);
  EXPECT_EQ(tensor.elements<float>()[0], 3);
  EXPECT_EQ(tensor.elements<uint32_t>()[0], 0x40400000U);
  EXPECT_DEATH(tensor.elements<double>(), "asked for double.*holds float");
}

TEST_P(Cases, ThePolarSwitchPresetRunsThePublishedCircuits) {
  const Dense a = WithSpectrum(30, 7, Graded(7, 300), 1);
  const auto [tensor, report] = Run(ToTensor(a, DType::kF64), {Preset{"polar-switch"}});
  std::vector<double> expected = Graded(7, 300);
  for (double& x : expected) x = Evaluate(PolarSwitch(), x / report.scale);
  EXPECT_LE(Distance(ToDense(tensor), WithSpectrum(30, 7, expected, 1)), 1e-9);
  EXPECT_EQ(report.method, Method::kPolarSwitch);
  EXPECT_EQ(report.matmuls, 14);
}

TEST_P(Cases, EachMatrixOfABatchHasItsOwnNorm) {
  const Tensor result = Run(Stack({0 * D(), D(), 1000 * D()}, DType::kF32), Muon()).tensor;
  EXPECT_EQ(Norm(ToDense(result, 0)), 0);
  EXPECT_LE(Distance(ToDense(result, 1), N()), 1e-5);
  EXPECT_LE(Distance(ToDense(result, 2), N()), 1e-5);
}

TEST_P(Cases, InfFailsAloneInItsBatch) {
  for (const auto& [options, expected] : {std::pair{Muon(), N()}, {{}, Identity(2)}}) {
    Tensor bad = ToTensor({2, 2, {INFINITY, 0, 0, 1}}, DType::kF32);
    Tensor good = ToTensor(D(), DType::kF32);
    const Plan plan =
        MakePlan({DType::kF32, 2, 2, options}, backend_->info().traits, cache_).value();
    const Matrices batch[] = {InPlace(plan, bad.bytes().data()),
                              InPlace(plan, good.bytes().data())};
    const std::vector<Outcome> outcomes = Execute(batch, *backend_, cache_);
    EXPECT_TRUE(absl::IsInvalidArgument(outcomes[0].status));
    EXPECT_TRUE(outcomes[1].status.ok() && outcomes[1].unconverged == 0);
    EXPECT_LE(Distance(ToDense(good), expected), 1e-5);
  }
}

TEST_P(Cases, ErrorsSayWhereTheBadValuesAre) {
  Dense a = Gaussian(20, 6, 1);
  const Tensor clean = ToTensor(a, DType::kBF16);
  a(17, 4) = a(19, 0) = NAN;
  const Tensor bad = ToTensor(a, DType::kBF16);
  EXPECT_EQ(Try(bad).status().message(), "2 values are NaN, the first at [17, 4]");
  for (const bool project : {false, true}) {
    EXPECT_THAT(TryRetract(clean, &bad, {.project = project}).status().ToString(),
                HasSubstr("in the step, 2 values"));
  }
}

TEST_P(Cases, OneRowAndOneColumn) {
  for (const auto& [rows, cols] : {std::pair{1, 2}, {2, 1}}) {
    const Tensor input = ToTensor({rows, cols, {3, 4}}, DType::kF32);
    EXPECT_LE(Distance(ToDense(Run(input).tensor), {rows, cols, {0.6, 0.8}}), 1e-6);
    EXPECT_LE(Distance(ToDense(Run(input, Muon()).tensor), {rows, cols, {0.417862, 0.557149}}),
              1e-5);
  }
}

TEST_P(Cases, EmptyStaysEmpty) {
  for (const std::vector<int64_t>& shape : {std::vector<int64_t>{0, 0}, {0, 5}, {0, 3, 3}}) {
    const Result result = Run(*Tensor::Allocate(DType::kF16, shape));
    EXPECT_EQ(result.tensor.shape(), shape);
    EXPECT_EQ(result.tensor.dtype(), DType::kF16);
    EXPECT_TRUE(result.report.converged);
  }
}

TEST_P(Cases, OddShapesInBf16MatchTheReference) {
  for (const auto& [rows, cols] : {std::pair{7, 13}, {4, 64}, {129, 65}}) {
    const Tensor input = ToTensor(Gaussian(rows, cols, 4), DType::kBF16);
    const Dense polar = Polar(ToDense(input));
    EXPECT_LE(Distance(ToDense(Run(input).tensor), polar), 0x1p-8 * Norm(polar));
    if (!Supports(Precision::kBF16)) continue;
    Dense x = 1 / Norm(ToDense(input)) * ToDense(input);
    for (int step = 0; step < 5; ++step) {
      const Dense g = x * Transpose(x);
      x = 3.4445 * x + (-4.7750 * g + 2.0315 * g * g) * x;
    }
    EXPECT_LE(Distance(ToDense(Run(input, {Preset{"muon"}, Precision::kBF16}).tensor), x),
              0.04 * Norm(x));
  }
}

TEST_P(Cases, CustomRunsExactlyTheGivenIteration) {
  const Custom custom{{{0.5}, {1, -0.25}, {1, 0.1, -0.2, 0.05, 0.01}}, Normalization::kNone};
  const Dense result = ToDense(Run(ToTensor(0.5 * D(), DType::kF64), {custom}).tensor);
  for (int i = 0; i < 2; ++i) {
    double x = 0.5 * D()(i, i);
    for (const OddPolynomial& p : custom.coefficients) x = Evaluate(p, x);
    EXPECT_NEAR(result(i, i), x, 1e-14);
  }
  const Custom clamped{.coefficients = {{1}}, .min_norm = 10};
  EXPECT_LE(Distance(ToDense(Run(ToTensor(D(), DType::kF64), {clamped}).tensor), 0.1 * D()), 1e-15);
}

TEST_P(Cases, BadRequestsNameTheirCause) {
  const std::pair<OrthogonalizeOptions, const char*> cases[] = {
      {{Exact{.tolerance = 1e-9}}, "tolerance 1e-09 is below what f32 reaches at 2 x 2 ("},
      {{Exact{.tolerance = NAN}}, "not a positive number"},
      {{Exact{.interval = Interval{2, 1}}}, "interval [2, 1]"},
      {{Exact{}, Precision::kF16}, "cannot be reached in f16"},
      {{Budget{}, Precision::kIdeal}, "for schedule queries"},
      {{Budget{.normalization = Normalization::kNone}}, "normalization"},
      {{Budget{.min_norm = -1}}, "minimum norm -1"},
      {{Budget{.max_gain = -1}}, "maximum gain -1"},
      {{Budget{.min_norm = 1, .max_gain = 1}}, "no minimum norm"},
      {{.mode = Exact{.degree = 5}, .method = Method::kFastest}, "cannot go with method fastest"},
      {{.mode = Preset{"muon"}, .method = Method::kFastest}, "cannot go with method fastest"},
      {{.mode = Custom{{{1}}}, .method = Method::kFastest}, "cannot go with method fastest"},
      {{.mode = Preset{"polar-switch"}, .method = Method::kPolynomial}, "method polynomial"},
      {{Preset{"polar-switch", 5}}, "has 2 steps, not 5"},
      {{.method = Method::kRational}, "use polynomial or fastest"},
      {{Preset{"moun"}}, "unknown preset"},
      {{Custom{}}, "0 steps"},
      {{Custom{{{1, NAN}}}}, "finite"},
      {{Custom{std::vector<OddPolynomial>(9, {3, 3}), Normalization::kNone}}, "overflowed"}};
  for (const auto& [options, cause] : cases) {
    EXPECT_THAT(Try(ToTensor(D(), DType::kF32), options).status().ToString(), HasSubstr(cause));
  }
}

CANS_ON_EVERY_BACKEND(Cases);

}  // namespace
}  // namespace cans::test
