// H and the nearest rotation, on every backend and in every type, against an SVD.

#include <gmock/gmock.h>

#include <cmath>

#include "core/schedule/precision.h"
#include "tests/support/backend_test.h"

namespace cans::test {
namespace {

class Decompositions : public BackendTest {
 protected:
  absl::StatusOr<Decomposition> Reach(Goal goal, const Tensor& input) {
    return RunTensor(input, nullptr, goal, *backend_, cache_, *buffers_);
  }

  // Each has the spectrum, and its last value's sign is the determinant's. Of the stack, every
  // result is as near as the best one, and the first few have the same bits alone.
  void ExpectNearest(const std::vector<std::vector<double>>& spectra, DType dtype, double scale) {
    std::vector<Dense> matrices;
    for (const std::vector<double>& values : spectra) {
      const int64_t n = std::ssize(values);
      Dense diagonal = Identity(n);
      for (int64_t i = 0; i < n; ++i) diagonal(i, i) = values[i];
      const uint64_t seed = 2 * matrices.size();
      matrices.push_back(scale * (Turn(n, seed) * diagonal * Turn(n, seed + 1)));
    }
    const Tensor input = Stack(matrices, dtype);
    for (const Goal goal : {Goal::kRight, Goal::kRotation}) {
      const Decomposition found = Reach(goal, input).value();
      EXPECT_TRUE(found.report.converged);
      for (int64_t i = 0; i < std::ssize(spectra); ++i) {
        SCOPED_TRACE(testing::Message() << Name(dtype) << " times " << scale << ", goal "
                                        << int(goal) << ", " << testing::PrintToString(spectra[i]));
        ExpectBest((1 / scale) * ToDense(input, i), ToDense(found.tensor, i), goal, spectra[i],
                   dtype);
        if (i % 7 != 0 || backend_->info().name != "cpu") continue;
        const Tensor alone = Reach(goal, ToTensor(ToDense(input, i), dtype)).value().tensor;
        EXPECT_EQ(ToDense(alone).values, ToDense(found.tensor, i).values);
      }
    }
  }

  static double Allowed(DType dtype) {
    if (dtype >= DType::kF32) return dtype == DType::kF64 ? 1e-12 : 1e-5;
    return 4 * LimitsOf(PrecisionOf(dtype)).roundoff;
  }

 private:
  static Dense Turn(int64_t n, uint64_t seed) {
    Dense q = Polar(Gaussian(n, n, seed));
    const double sign = Determinant(q) < 0 ? -1 : 1;
    for (int64_t j = 0; j < n; ++j) q(0, j) *= sign;
    return q;
  }

  // The best makes RᵀA symmetric, with the largest trace.
  static void ExpectBest(const Dense& a, const Dense& r, Goal goal,
                         const std::vector<double>& values, DType dtype) {
    EXPECT_LE(OrthogonalityError(r), Allowed(dtype));
    EXPECT_TRUE(goal != Goal::kRotation || Determinant(r) > 0);
    const Dense h = Transpose(r) * a;
    double shortfall = 0;
    for (int64_t i = 0; i < h.rows; ++i)
      shortfall += (goal == Goal::kRotation ? values[i] : std::abs(values[i])) - h(i, i);
    EXPECT_LE(Distance(h, Transpose(h)) / 2, Allowed(dtype) * Norm(a));
    EXPECT_LE(std::abs(shortfall), Allowed(dtype) * Norm(a) * std::sqrt(h.rows));
  }
};

// The two least are zero, equal or opposite, or any distance from that.
std::vector<std::vector<double>> NearTies(int64_t n, double stride) {
  std::vector<std::vector<double>> spectra;
  for (const double second : {1.0, 0.3, 1e-3, 1e-5, 1e-6, 1e-9, 0.0}) {
    for (double power = 0; power < 18; power += stride) {
      const double distance = std::pow(10, -power);
      for (const double last : {second * (1 - distance), second * distance}) {
        for (const double sign : {1, -1}) {
          std::vector<double>& values = spectra.emplace_back(n, 1);
          if (n > 2) values[n - 2] = second;
          values[n - 1] = sign * last;
        }
      }
    }
  }
  return spectra;
}

TEST_P(Decompositions, TheClosedFormLeavesWhatItCannotDo) {
  for (const int64_t n : {2, 3}) {
    for (const DType dtype : {DType::kF32, DType::kF64}) ExpectNearest(NearTies(n, 0.5), dtype, 1);
    for (const DType dtype : {DType::kBF16, DType::kF16}) ExpectNearest(NearTies(n, 4), dtype, 1);
  }
}

TEST_P(Decompositions, HoldAtBothEndsOfEachRange) {
  const std::pair<DType, double> ends[] = {{DType::kF32, 0x1p127},  {DType::kF32, 0x1p-120},
                                           {DType::kF64, 0x1p1023}, {DType::kF64, 0x1p-1015},
                                           {DType::kF16, 0x1p15},   {DType::kBF16, 0x1p127}};
  for (const auto& [dtype, scale] : ends) ExpectNearest(NearTies(3, 9), dtype, scale);
}

TEST_P(Decompositions, LargerReflectionsAreUndone) {
  for (const int64_t n : {4, 7, 13, 16, 19}) {
    for (const DType dtype : {DType::kF32, DType::kF64}) ExpectNearest(NearTies(n, 9), dtype, 1);
  }
  ExpectNearest(NearTies(16, 9), DType::kBF16, 1);
  std::vector<double> graded = Graded(100, 50);
  graded.back() *= -1;
  ExpectNearest({graded}, DType::kF32, 1);
}

TEST_P(Decompositions, HStandsOnEitherSideOfAnyShape) {
  const std::pair<int64_t, int64_t> shapes[] = {{1, 1},   {3, 3},   {5, 2},   {2, 5},
                                                {100, 3}, {30, 13}, {20, 45}, {210, 5}};
  for (const auto& [rows, cols] : shapes) {
    for (const DType dtype : {DType::kBF16, DType::kF16, DType::kF32, DType::kF64}) {
      for (const Goal goal : {Goal::kRight, Goal::kLeft}) {
        SCOPED_TRACE(testing::Message() << rows << " x " << cols << " " << Name(dtype));
        const Tensor input = Stack({Constant(rows, cols, 0), Gaussian(rows, cols, 1)}, dtype);
        const Decomposition found = Reach(goal, input).value();
        EXPECT_TRUE(found.report.converged);
        EXPECT_EQ(found.report.zero_matrices, 1);
        for (const int64_t i : {0, 1}) {
          const Dense a = ToDense(input, i), u = ToDense(found.tensor, i);
          const Dense h = ToDense(found.hermitian, i);
          const Dense exact =
              goal == Goal::kRight ? Transpose(Polar(a)) * a : a * Transpose(Polar(a));
          EXPECT_LE(OrthogonalityError(u), Allowed(dtype));
          EXPECT_LE(Distance(h, exact), Allowed(dtype) * Norm(a));
          EXPECT_EQ(h.values, Transpose(h).values);
        }
      }
    }
  }
}

TEST_P(Decompositions, HIsInfiniteOnlyWhereTheTrueOneIs) {
  for (const int64_t n : {2, 40}) {
    const Tensor square = ToTensor(Constant(n, n, 65504), DType::kF16);
    for (const double entry : ToDense(Reach(Goal::kRight, square).value().hermitian).values)
      EXPECT_THAT(entry, testing::DoubleNear(65504, 256));
    const Tensor tall = ToTensor(Constant(4 * n, n, 65504), DType::kF16);
    EXPECT_TRUE(std::isinf(ToDense(Reach(Goal::kRight, tall).value().hermitian)(0, 0)));
  }
}

TEST_P(Decompositions, RefuseWhatHasNone) {
  const auto message = [&](Goal goal, const Dense& a, DType dtype) {
    return Reach(goal, ToTensor(a, dtype)).status().ToString();
  };
  using testing::HasSubstr;
  EXPECT_THAT(message(Goal::kRotation, Constant(3, 2, 1), DType::kF32), HasSubstr("is square"));
  EXPECT_THAT(message(Goal::kRotation, Identity(17), DType::kBF16), HasSubstr("send f32"));
  EXPECT_THAT(message(Goal::kLeft, Constant(3, 3, NAN), DType::kF64),
              HasSubstr("9 values are NaN"));
  const Tensor empty = Tensor::Allocate(DType::kF32, {int64_t{1} << 40, 0}).value();
  EXPECT_THAT(Reach(Goal::kLeft, empty).status().ToString(), HasSubstr("H: shape"));
}

CANS_ON_EVERY_BACKEND(Decompositions);

}  // namespace
}  // namespace cans::test
