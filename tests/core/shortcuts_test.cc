// Exact mode's shortcuts keep its promises: lanes for tiny matrices, and unmeasured last steps.

#include <cmath>

#include "core/backend/lanes.h"
#include "tests/support/backend_test.h"

namespace cans::test {
namespace {

using Shortcuts = BackendTest;

// Graded, one small value, one large value, and two clusters.
std::vector<Dense> OfCondition(int rows, int cols, double condition, uint64_t seed) {
  const int n = std::min(rows, cols);
  std::vector<Dense> matrices = {WithSpectrum(rows, cols, Graded(n, condition), seed)};
  for (const int large : {n - 1, 1, n / 2}) {
    std::vector<double> spectrum(n, 1 / condition);
    std::fill_n(spectrum.begin(), std::max(large, 1), 1);
    matrices.push_back(WithSpectrum(rows, cols, spectrum, seed));
  }
  return matrices;
}

void ExpectFactors(const Tensor& input, const Result& result, double tolerance) {
  const double backward = input.dtype() == DType::kF64 ? 1e-12 : 1e-5;
  EXPECT_TRUE(result.report.converged);
  for (int64_t i = 0; i < input.shape()[0]; ++i) {
    const Dense u = ToDense(result.tensor, i);
    EXPECT_LE(Norm(GramError(u)), tolerance) << "matrix " << i;
    EXPECT_LE(BackwardError(ToDense(input, i), u), backward) << "matrix " << i;
  }
}

TEST_P(Shortcuts, TinyMatricesOfEveryShapeKeepThePromise) {
  for (int n = 1; n <= kMaxLaneCols; ++n) {
    for (const auto& [rows, cols] : {std::pair{n, n}, {n, n + 1}, {kMaxLaneRows, n}}) {
      std::vector<Dense> matrices = {Constant(rows, cols, 0.7), Constant(rows, cols, 0)};
      matrices.back()(0, 0) = 1e-30;
      for (const double condition : {1.0, 1.01, 30.0, 3e3, 1e5, 1e12, 1e300}) {
        for (const Dense& a : OfCondition(rows, cols, condition, n)) matrices.push_back(a);
      }
      for (const DType dtype : {DType::kF32, DType::kF64}) {
        SCOPED_TRACE(testing::Message() << rows << "x" << cols << " " << Name(dtype));
        const Tensor input = Stack(matrices, dtype);
        for (const Result& result : {Run(input), TryRetract(input, nullptr).value()}) {
          ExpectFactors(input, result, *result.report.tolerance);
        }
      }
    }
  }
}

TEST_P(Shortcuts, ATinyMatrixGetsTheSameBitsBesideHardOnes) {
  const Dense easy = Gaussian(3, 3, 1);
  const Result alone = Run(ToTensor(easy, DType::kF32));
  EXPECT_LE(Distance(ToDense(alone.tensor), Polar(easy)), 1e-5);
  EXPECT_EQ(alone.report.matmuls, 2 * alone.report.steps + 1);
  std::vector<Dense> matrices;
  for (int i = 0; i < 1100; ++i) {
    matrices.insert(matrices.end(), {Constant(3, 3, i % 2), 1e-40 * easy, 1e37 * easy, easy});
  }
  const Result together = Run(Stack(matrices, DType::kF32));
  EXPECT_EQ(together.report.zero_matrices, 550);
  for (int i = 3; i < std::ssize(matrices); i += 4) {
    ASSERT_EQ(ToDense(together.tensor, i).values, ToDense(alone.tensor).values) << i;
  }
}

TEST_P(Shortcuts, ARetractionInF64NeedsNoMeasuringToKeepThePromise) {
  for (const auto& [rows, cols] : {std::pair{40, 40}, {200, 36}}) {
    for (const double condition : {1.9, 4.0, 15.0, 100.0, 700.0, 5e3, 1.2e4, 1e5, 1e7}) {
      for (const DType dtype : {DType::kF32, DType::kF64}) {
        SCOPED_TRACE(testing::Message() << rows << " " << condition << " " << Name(dtype));
        const Tensor input = Stack(OfCondition(rows, cols, condition, 3), dtype);
        const Result result = TryRetract(input, nullptr, {.precision = Precision::kF64}).value();
        ExpectFactors(input, result, *result.report.tolerance);
      }
    }
  }
}

// With all other eigenvalues equal, the bound on the least is exact, and only rounding is left of
// it.
TEST_P(Shortcuts, ABoundWithinRoundingOfZeroProvesNothing) {
  for (int n = 9; n < 130; n += GetParam() == "emulated" ? 5 : 1) {
    Dense diagonal = Identity(n);
    diagonal(0, 0) = 0;
    Dense shift = Constant(n, n, 0);
    for (int i = 1; i < n; ++i) shift(i, i - 1) = 0.37 * n;
    const Tensor input = Stack({diagonal, shift}, DType::kF32);
    for (const Precision precision : {Precision::kAuto, Precision::kF64}) {
      SCOPED_TRACE(testing::Message() << n << " " << Name(precision));
      const Result result = TryRetract(input, nullptr, {.precision = precision}).value();
      ExpectFactors(input, result, *result.report.tolerance);
    }
  }
}

TEST_P(Shortcuts, ValuesAllTheWayDownToRoundingKeepTheBackwardError) {
  Dense vandermonde = Constant(70, 64, 0);
  Dense hilbert = Constant(235, 235, 0);
  for (int i = 0; i < 235; ++i) {
    for (int j = 0; j < 235; ++j) {
      hilbert(i, j) = 1.0 / (i + j + 1);
      if (i < 70 && j < 64) vandermonde(i, j) = std::pow(i / 69.0, j);
    }
  }
  for (const Dense& a : {vandermonde, hilbert}) {
    const Tensor input = Stack({a}, DType::kF64);
    for (const Result& result : {Run(input), Run(input, {Exact{.interval = Interval{0.9, 1}}})}) {
      ExpectFactors(input, result, *result.report.tolerance);
    }
  }
}

TEST_P(Shortcuts, AGradedMatrixTakesTwoPassesOverItsLongSide) {
  const Dense a = WithSpectrum(400, 100, Graded(100, 100), 1);
  const Report report = Run(ToTensor(a, DType::kF64)).report;
  EXPECT_EQ(report.steps, 2);
  EXPECT_LE(report.interval.lower * report.scale, 0.01);
}

CANS_ON_EVERY_CPU(Shortcuts);

}  // namespace
}  // namespace cans::test
