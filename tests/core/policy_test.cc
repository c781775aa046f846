// Exact mode's decisions, on lists of singular values in place of matrices.

#include <gmock/gmock.h>

#include <cmath>
#include <numeric>

#include "core/polar/exact_policy.h"
#include "core/schedule/circuit.h"
#include "tests/support/reference.h"

namespace cans::test {
namespace {

using enum Move::Kind;

class Policy : public testing::Test {
 protected:
  void Make(int rows, DType dtype, const decltype(Request::options)& options) {
    BackendTraits traits{.triangular = true, .inverts = true};
    traits.speed.fill(1);
    plan_ = MakePlan({dtype, rows, 100, options}, traits, cache_).value();
  }

  // Follows the policy to its end, from what it is told of the smallest value. Returns its moves.
  std::vector<Move::Kind> Follow(std::vector<double> values, double proven, double estimated) {
    const ExactPolicy policy(plan_, cache_);
    std::vector<Move::Kind> kinds;
    std::vector<double> before;
    cost_ = 0;
    for (Move move = policy.First(policy.Start(proven, estimated));;) {
      kinds.push_back(move.kind);
      if (move.kind > kFinish) return kinds;
      if (move.kind == kTakeBack) values = before;
      before = values;
      residual_ = 0;
      for (double& x : values) {
        x = Evaluate({&move.circuit, 1}, x);
        EXPECT_GE(x, 0) << "a sign has flipped";
        residual_ = std::hypot(residual_, x * x - 1);
      }
      cost_ += Cost({&move.circuit, 1}, plan_.costs) / 1e6;
      if (move.kind == kFinish) return kinds;
      move = policy.Next(move.progress, {&residual_, 1});
    }
  }

  ScheduleCache cache_;
  Plan plan_;
  double residual_ = 0;
  double cost_ = 0;  // In n³ flops.
};

TEST_F(Policy, ConvergesFromAnyEstimate) {
  for (const Method method : {Method::kPolynomial, Method::kFastest}) {
    for (const int rows : {100, 800}) {
      Make(rows, DType::kF64, OrthogonalizeOptions{.method = method});
      for (const double condition : {1.0, 20.0, 1e6, 1e15}) {
        for (const double estimate : {0.0, 1e-6, 0.2, 1.0}) {
          EXPECT_EQ(Follow(Graded(100, condition), 0, estimate).back(), kStop);
          EXPECT_LE(residual_, std::get<AdaptivePlan>(plan_.iteration).tolerance);
        }
      }
    }
  }
}

TEST_F(Policy, RationalStepsHalveTheWorkOnASquareMatrix) {
  Make(100, DType::kF64, OrthogonalizeOptions{.method = Method::kPolynomial});
  Follow(Graded(100, 3e4), 0, 3e-5);
  const double polynomial = cost_;
  Make(100, DType::kF64, OrthogonalizeOptions{});
  Follow(Graded(100, 3e4), 0, 3e-5);
  EXPECT_LE(cost_, 0.55 * polynomial);
}

TEST_F(Policy, TakesBackALongCircuitThatMetAWrongInterval) {
  Make(800, DType::kF64, OrthogonalizeOptions{.method = Method::kPolynomial});
  EXPECT_THAT(Follow(Graded(100, 4), 0, 0.25), testing::ElementsAre(kRun, kStop));
  EXPECT_EQ(Follow(Graded(100, 1e6), 0, 0.25)[1], kTakeBack);
}

TEST_F(Policy, AsksForNoiseOnlyForAZeroAndOnlyAFewTimes) {
  std::vector<double> values = Graded(100, 10);
  values.back() = 0;
  Make(100, DType::kF32, OrthogonalizeOptions{});
  for (int i = 0; i < 3; ++i) {
    EXPECT_EQ(Follow(values, 0, 0.01).back(), kPerturb);
    plan_ = WithRemedy(plan_, Remedy::kNoise);
  }
  EXPECT_EQ(Follow(values, 0, 0.01).back(), kStop);
}

TEST_F(Policy, ARetractionTrustsANarrowBoundAndEscalatesFromAWideOne) {
  Make(400, DType::kF32, RetractOptions{});
  EXPECT_THAT(Follow(Graded(100, 1.01), 0.99, 0.99), testing::ElementsAre(kFinish));
  EXPECT_LE(residual_, 1e-5);
  EXPECT_EQ(Follow(Graded(100, 10), 0, 0.1).back(), kStop);
  EXPECT_EQ(Follow(Graded(100, 1e4), 0, 0.1).back(), kEscalate);
}

}  // namespace
}  // namespace cans::test
