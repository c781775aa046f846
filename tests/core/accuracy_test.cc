// The promises of each mode, against an SVD, on every backend and in both forms of the iteration.

#include <cmath>
#include <numeric>

#include "tests/support/backend_test.h"

namespace cans::test {
namespace {

using Accuracy = BackendTest;

// Square ones take the plain form, and the others the Gram form.
constexpr std::pair<int, int> kShapes[] = {{48, 48}, {150, 37}, {33, 90}};

std::vector<Dense> HardSpectra(int rows, int cols) {
  const int n = std::min(rows, cols);
  std::vector<double> spiked(n, 1e-3);
  spiked[0] = 1;
  Dense zero_rows = Gaussian(rows, cols, 5);
  std::fill(zero_rows.values.begin() + 3 * int64_t{cols}, zero_rows.values.end(), 0);
  return {WithSpectrum(rows, cols, {1}, 1),
          WithSpectrum(rows, cols, spiked, 2),
          WithSpectrum(rows, cols, Graded(n, 1e6), 3),
          WithSpectrum(rows, cols, Graded(n, 1), 4),
          Gaussian(rows, cols, 6),
          Constant(rows, cols, 0.7),
          zero_rows};
}

TEST_P(Accuracy, ExactModeIsOrthogonalAndBackwardStable) {
  struct Target {
    DType dtype;
    double condition, orthogonality, backward;
  };
  for (const Target target :
       {Target{DType::kF64, 1e12, 1e-11, 1e-12}, {DType::kF32, 1e5, 1e-4, 1e-5}}) {
    for (const auto& [rows, cols] : kShapes) {
      const int n = std::min(rows, cols);
      for (const double condition : {1.0, 1.01, 3.0, 9.0, 100.0, target.condition}) {
        std::vector<double> straggler(n, 1);
        std::vector<double> spike(n, 1 / condition);
        straggler[0] = 1 / condition;
        spike[0] = 1;
        std::vector<double> clusters(n, 1);
        std::fill_n(clusters.begin(), n / 3, 1 / condition);
        for (const auto& spectrum : {Graded(n, condition), straggler, spike, clusters}) {
          SCOPED_TRACE(testing::Message() << Name(target.dtype) << " " << rows << "x" << cols << " "
                                          << condition << " " << spectrum[1]);
          const Tensor input = ToTensor(WithSpectrum(rows, cols, spectrum, 7), target.dtype);
          for (const Method method : {Method::kPolynomial, Method::kFastest}) {
            const auto [tensor, report] = Run(input, {.method = method});
            const Dense u = ToDense(tensor);
            EXPECT_TRUE(report.converged);
            EXPECT_LE(OrthogonalityError(u), target.orthogonality);
            EXPECT_LE(BackwardError(ToDense(input), u), target.backward);
            EXPECT_NEAR(*report.residual, Norm(GramError(u)), *report.tolerance / 2);
          }
        }
      }
    }
  }
}

TEST_P(Accuracy, AWrongIntervalOrAnyDegreeGivesTheSameFactor) {
  const Dense a = WithSpectrum(60, 40, Graded(40, 1e4), 8);
  const Dense polar = Polar(a);
  std::vector<Exact> modes;
  for (const Interval interval :
       {Interval{1e-4, 1}, {0.5, 0.6}, {1e-9, 1e-8}, {1e3, 1e4}, {1e-300, 1e300}}) {
    modes.push_back({.interval = interval});
  }
  for (int degree = 3; degree <= 15; degree += 2) modes.push_back({.degree = degree});
  for (const Exact& exact : modes) {
    const Result result = Run(ToTensor(a, DType::kF64), {exact});
    EXPECT_TRUE(result.report.converged);
    EXPECT_LE(Distance(ToDense(result.tensor), polar), exact.degree > 9 ? 1e-6 : 1e-9);
  }
}

TEST_P(Accuracy, EasyMatricesCostFewProducts) {
  const auto matmuls = [&](double condition, Exact exact = {}) {
    return Run(ToTensor(WithSpectrum(48, 48, Graded(48, condition), 9), DType::kF64), {exact})
        .report.matmuls;
  };
  EXPECT_LE(matmuls(1), 3);
  EXPECT_LE(matmuls(2), 15);
  EXPECT_LT(matmuls(2, {.tolerance = 0.1}), matmuls(2));
  EXPECT_LT(matmuls(1e8, {.interval = Interval{1e-8, 1}}), matmuls(1e8));
}

TEST_P(Accuracy, ConvergedMeansOrthogonalEvenWhenRankDeficient) {
  for (const DType dtype : {DType::kBF16, DType::kF16, DType::kF32, DType::kF64}) {
    for (const auto& [rows, cols] : kShapes) {
      for (const Dense& a : HardSpectra(rows, cols)) {
        const Tensor input = ToTensor(a, dtype);
        const auto [tensor, report] = Run(input);
        const double residual = Norm(GramError(ToDense(tensor)));
        EXPECT_TRUE(report.converged);
        EXPECT_EQ(report.converged, residual <= *report.tolerance) << residual;
        EXPECT_LE(BackwardError(ToDense(input), ToDense(tensor)),
                  dtype < DType::kF32 ? 1e-2 : 1e-4);
      }
    }
  }
}

TEST_P(Accuracy, EqualEntriesDoNotHideResidual) {
  for (int length = 1001; length < 1040; ++length) {
    Dense a = Constant(2, 2 * length, 0);
    for (int j = 0; j < 2 * length; ++j) a(j / length, j) = 1.37;
    const Tensor input = ToTensor(a, DType::kF32);
    for (const Result& result : {Run(input), TryRetract(input, nullptr).value()}) {
      EXPECT_LE(Norm(GramError(ToDense(result.tensor))), result.report.residual.value_or(0) + 1e-6);
    }
  }
}

TEST_P(Accuracy, ASingularNeighbourDoesNotStopConvergence) {
  Dense singular = Constant(40, 12, 0);
  singular(0, 0) = 1;
  const Dense good = WithSpectrum(40, 12, Graded(12, 1e3), 1);
  const auto [tensor, report] = Run(Stack({singular, good, 0 * good}, DType::kF64));
  EXPECT_EQ(report.unconverged_matrices, 1);
  EXPECT_NEAR(ToDense(tensor, 0)(0, 0), 1, 1e-12);
  EXPECT_LE(OrthogonalityError(ToDense(tensor, 0)), 1e-11);
  EXPECT_LE(Distance(ToDense(tensor, 1), Polar(good)), 1e-11);
  EXPECT_EQ(Norm(ToDense(tensor, 2)), 0);
}

TEST_P(Accuracy, EveryNonzeroMatrixGetsAPolarFactor) {
  Dense zero_column = Gaussian(20, 6, 1);
  Dense equal_columns = zero_column;
  for (int i = 0; i < 20; ++i) {
    zero_column(i, 2) = 0;
    equal_columns(i, 1) = equal_columns(i, 4);
  }
  Dense singular_block = Identity(40);
  singular_block(0, 1) = singular_block(1, 0) = 1;
  const std::vector<Dense> inputs = {{3, 3, {1, 0, 0, 0, 1, 0, 0, 0, 0}},
                                     {2, 2, {0, 1e-30, 0, 0}},
                                     Constant(2, 2, 1),
                                     Constant(4, 4, 1),
                                     Constant(16, 4, 0.3),
                                     Constant(64, 64, 1),
                                     Constant(9, 700, 1),
                                     zero_column,
                                     equal_columns,
                                     singular_block};
  for (const Dense& a : inputs) {
    for (const DType dtype : {DType::kF32, DType::kF64}) {
      const Tensor input = ToTensor(a, dtype);
      for (const Result& result : {Run(input), Run(input, {.method = Method::kPolynomial}),
                                   TryRetract(input, nullptr).value()}) {
        SCOPED_TRACE(testing::Message() << Name(dtype) << " " << a.rows << "x" << a.cols);
        const Dense u = ToDense(result.tensor);
        EXPECT_TRUE(result.report.converged);
        EXPECT_LE(OrthogonalityError(u), dtype == DType::kF32 ? 1e-4 : 1e-11);
        EXPECT_LE(BackwardError(ToDense(input), u), dtype == DType::kF32 ? 1e-5 : 1e-12);
        // No direction is flipped: the inner product with A is the sum of its singular values.
        const std::vector<double> values = SingularValues(a);
        const double inner =
            std::inner_product(u.values.begin(), u.values.end(), a.values.begin(), 0.0);
        EXPECT_NEAR(inner / std::reduce(values.begin(), values.end()), 1, 1e-5);
      }
      EXPECT_EQ(ToDense(Run(input).tensor).values, ToDense(Run(input).tensor).values);
    }
  }
}

// The allowances are those of docs/method.md, or tighter.
TEST_P(Accuracy, BudgetModeStaysWithinDelta) {
  struct Case {
    Precision precision;
    Budget budget;
    double allowance, noise;
  };
  const Case cases[] = {
      {Precision::kBF16, {}, 0.02, 0x1p-7},
      {Precision::kBF16, {.steps = 9, .delta = 0.3, .degrees = {3}}, 0.02, 0x1p-7},
      {Precision::kF16, {}, 0.003, 0x1p-10},
      {Precision::kF32, {}, 0.002, 1e-6},
      {Precision::kF32, {.normalization = Normalization::kFrobenius}, 0.002, 1e-6},
      {Precision::kF32, {.steps = 12, .delta = 1e-3}, 3e-5, 1e-6},
      {Precision::kF32, {.delta = 0.2, .degrees = {9, 3, 7, 5}}, 0.004, 1e-6},
      {Precision::kF64, {.steps = 8, .delta = 1e-8}, 2e-10, 1e-15}};
  for (const auto& [precision, budget, allowance, noise] : cases) {
    if (!Supports(precision)) continue;
    for (const auto& [rows, cols] : {std::pair{48, 48}, {33, 90}, {1500, 24}, {1, 1}}) {
      for (const Dense& a :
           rows == 1 ? std::vector{Constant(1, 1, 1.37)} : HardSpectra(rows, cols)) {
        SCOPED_TRACE(testing::Message()
                     << Name(precision) << " " << budget.delta << " " << rows << "x" << cols);
        const auto [tensor, report] = Run(ToTensor(a, DType::kF64), {budget, precision});
        const std::vector<double> before = SingularValues(a);
        const std::vector<double> after = SingularValues(ToDense(tensor));
        EXPECT_LE(after[0], 1 + budget.delta + allowance);
        EXPECT_LE(before[0], report.scale * (1 + std::max(noise, 1e-5)));
        for (size_t i = 0;
             i < before.size() && before[i] > (report.interval.lower + noise) * report.scale; ++i) {
          EXPECT_GE(after[i], 1 - budget.delta - allowance);
        }
      }
    }
  }
}

TEST_P(Accuracy, BudgetModeBeatsPolarExpressOnRealUpdates) {
  if (GetParam() == "emulated" || !Supports(Precision::kBF16)) GTEST_SKIP() << "no fast bf16";
  static const std::vector<Dense> kUpdates = RealUpdates();
  static std::vector<Dense> polars;
  for (size_t i = polars.size(); i < kUpdates.size(); ++i) polars.push_back(Polar(kUpdates[i]));
  ASSERT_EQ(kUpdates.size(), 12);
  const auto mean_error = [&](const OrthogonalizeOptions& options, double sigma_max) {
    double sum = 0;
    for (size_t i = 0; i < kUpdates.size(); ++i) {
      const Dense y = ToDense(Run(ToTensor(kUpdates[i], DType::kF32), options).tensor);
      // Repeated squaring exposes a singular value above the limit, far sooner than an SVD.
      Dense g = 1 / (sigma_max * sigma_max) * (GramError(y) + Identity(192));
      for (int k = 0; k < 12; ++k) g = g * g;
      EXPECT_LE(Norm(g), 1) << "a singular value is above " << sigma_max;
      sum += Distance(y, polars[i]) / Norm(polars[i]);
    }
    return sum / 12;
  };
  EXPECT_LE(mean_error({Budget{}, Precision::kBF16}, 1.12), 0.31);
  EXPECT_LE(mean_error({Budget{}, Precision::kF32}, 1.102), 0.31);
  EXPECT_LE(mean_error({Budget{}, Precision::kF16, Method::kFastest}, 1.103), 0.295);
  if (backend_->info().traits.inverts) {
    EXPECT_LE(mean_error({.mode = Budget{}, .method = Method::kFastest}, 1.102), 0.275);
  }
  EXPECT_NEAR(mean_error({Preset{"polar-express"}, Precision::kBF16}, 1.2), 0.319, 0.005);
}

TEST_P(Accuracy, RetractionMatchesTheSvdForAnyStep) {
  for (const auto& [rows, cols] : kShapes) {
    const Tensor point =
        ToTensor(WithSpectrum(rows, cols, Graded(std::min(rows, cols), 1), 1), DType::kF32);
    const Dense x = ToDense(point);
    for (const Dense& direction : {Gaussian(rows, cols, 2), WithSpectrum(rows, cols, {1}, 3)}) {
      const Tensor step = ToTensor(1 / Norm(direction) * direction, DType::kF32);
      const Dense xi = ToDense(step);
      const Dense inner = rows >= cols ? Transpose(x) * xi : xi * Transpose(x);
      const Dense half = -0.5 * (inner + Transpose(inner));
      const Dense tangent = xi + (rows >= cols ? x * half : half * x);
      for (const double size : {0.0, 1e-6, 0.1, -1.0, 5.0, 100.0, 1e6}) {
        for (const bool project : {false, true}) {
          SCOPED_TRACE(testing::Message() << rows << "x" << cols << " " << size << " " << project);
          const Result result =
              TryRetract(point, &step, {.step_size = size, .project = project}).value();
          EXPECT_TRUE(result.report.converged);
          EXPECT_LE(Distance(ToDense(result.tensor), Polar(x + size * (project ? tangent : xi))),
                    1e-4);
        }
      }
    }
  }
}

TEST_P(Accuracy, RetractionsDoNotDrift) {
  Tensor x = ToTensor(WithSpectrum(20, 10, Graded(10, 1), 1), DType::kF32);
  double worst = 0;
  for (int i = 0; i < 10000; ++i) {
    const Tensor step = ToTensor(Gaussian(20, 10, i), DType::kF32);
    x = TryRetract(x, &step, {.step_size = 0.01, .project = true}).value().tensor;
    worst = std::max(worst, Norm(GramError(ToDense(x))));
  }
  EXPECT_LE(worst, 5e-6);
}

TEST_P(Accuracy, RetractsFromInsideTheManifold) {
  static const Dense kPoint = WithSpectrum(520, 512, Graded(512, 1), 1);
  const Result result = TryRetract(ToTensor(0.998 * kPoint, DType::kF32), nullptr).value();
  EXPECT_LE(Distance(ToDense(result.tensor), kPoint), 2e-5);
  EXPECT_LE(result.report.matmuls, 3);
}

TEST_P(Accuracy, LongColumnsOfEqualEntriesAreMeasuredTruly) {
  Dense a = Constant(14597, 2, 6.84);
  a(0, 0) = a(1, 1) = 13.68;
  for (const DType dtype : {DType::kF32, DType::kF64}) {
    const auto [tensor, report] = Run(ToTensor(a, dtype));
    EXPECT_TRUE(report.converged) << Name(dtype);
    // In f64 the reference's own sums would be too coarse to judge it.
    if (dtype == DType::kF32) {
      EXPECT_LE(Norm(GramError(ToDense(tensor))), *report.tolerance);
    }
  }
}

CANS_ON_EVERY_BACKEND(Accuracy);

}  // namespace
}  // namespace cans::test
