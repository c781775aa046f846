#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <fstream>
#include <nlohmann/json.hpp>
#include <random>

#include "core/schedule/precision.h"
#include "core/schedule/query.h"
#include "core/schedule/remez.h"

namespace cans {
namespace {

using testing::HasSubstr;

absl::StatusOr<Schedule> Find(const ScheduleQuery& query) {
  ScheduleCache cache;
  return FindSchedule(query, cache);
}

double Apply(const Schedule& schedule, double x) {
  for (const OddPolynomial& p : schedule.coefficients) x = Evaluate(p, x);
  return x;
}

TEST(Schedule, ReproducesThePapersTables) {
  const auto tables = nlohmann::json::parse(std::ifstream(CANS_TEST_DATA "/paper_schedules.json"));
  ASSERT_EQ(tables.size(), 6);
  for (const auto& table : tables) {
    const Schedule schedule =
        Find({.interval = Interval{table["interval"][0], table["interval"][1]},
              .steps = table["steps"].get<int>(),
              .degrees = {table["degree"].get<int>()},
              .precision = Precision::kIdeal})
            .value();
    const std::vector<OddPolynomial> printed = table["coefficients"];
    ASSERT_EQ(schedule.coefficients.size(), printed.size());
    for (size_t i = 0; i < printed.size(); ++i) {
      EXPECT_THAT(schedule.coefficients[i],
                  testing::Pointwise(testing::DoubleNear(1e-9), printed[i]));
    }
    EXPECT_NEAR(schedule.delta, table["true_delta"], 1e-9);
  }
}

TEST(Schedule, SolvesForTheWidestInterval) {
  const std::tuple<int, int, double, double, double> rows[] = {
      {3, 7, 0.3, 8.929331e-4, 832.183},
      {5, 4, 0.3, 2.135953e-3, 347.807},
      {5, 5, 0.3, 5.019684e-4, 1479.974},
      {5, 5, 0.1, 1.069762e-3, 1011.325},
      {3, 9, 0.0035, 8.986600e-4, 1970.895}};
  for (const auto& [degree, steps, delta, lower, slope] : rows) {
    const Schedule schedule =
        Find({.steps = steps, .delta = delta, .degrees = {degree}, .precision = Precision::kIdeal})
            .value();
    EXPECT_NEAR(schedule.interval.lower, lower, lower * 1e-6);
    EXPECT_NEAR(schedule.slope_at_zero, slope, 1e-3);
    EXPECT_NEAR(schedule.delta, delta, 1e-12);
  }
}

TEST(Schedule, SolvesForTheFewestSteps) {
  const std::tuple<double, int, int> rows[] = {
      {9e-5, 3, 28}, {9e-5, 5, 27}, {1e-7, 3, 42}, {1e-7, 5, 42}};
  for (const auto& [lower, degree, matmuls] : rows) {
    EXPECT_EQ(Find({.interval = Interval{lower, 1},
                    .delta = 1e-12,
                    .degrees = {degree},
                    .precision = Precision::kIdeal})
                  ->matmuls,
              matmuls);
  }
}

// Chebyshev's theorem: n + 1 alternating extremes of equal size prove that a fit is the best.
TEST(Remez, Equioscillates) {
  std::mt19937 random(1);
  std::uniform_real_distribution<double> uniform;
  for (int trial = 0; trial < 300; ++trial) {
    const int degree = 3 + 2 * (trial % 7);
    const double b = std::pow(10, 4 * uniform(random) - 2);
    const double a = b * std::pow(10, -0.3 - 15.7 * std::pow(uniform(random), 3));
    const BestFit fit = FitUnity(degree, {a, b});
    int alternations = 0;
    for (int i = 0; i <= 4000; ++i) {
      const double x = a + (b - a) * (1 - std::cos(M_PI * i / 4000)) / 2;
      const double error = Evaluate(fit.polynomial, x) - 1;
      ASSERT_LE(std::abs(error), fit.error + 1e-9) << degree << " on " << a << ", " << b;
      if ((alternations % 2 == 0 ? -error : error) > fit.error * (1 - 1e-4)) ++alternations;
    }
    EXPECT_EQ(alternations, (degree + 3) / 2) << degree << " on " << a << ", " << b;
  }
}

TEST(Remez, IsStableUntilTheIntervalCloses) {
  for (int degree = 3; degree <= kMaxDegree; degree += 2) {
    double previous = 1;
    for (int halvings = 1; halvings <= 56; ++halvings) {
      const double a = 1 - std::ldexp(1, -halvings);
      const BestFit fit = FitUnity(degree, {a, 1});
      EXPECT_LE(fit.error, previous + 1e-15);
      EXPECT_NEAR(Evaluate(fit.polynomial, a), 1, fit.error + 1e-13);
      EXPECT_NEAR(Evaluate(fit.polynomial, (a + 1) / 2), 1, fit.error + 1e-13);
      EXPECT_GT(fit.polynomial[0], 1.49);
      EXPECT_LT(fit.polynomial[0], 5);
      previous = fit.error;
    }
  }
  EXPECT_THAT(FitUnity(5, {1, 1}).polynomial, testing::ElementsAre(1.875, -1.25, 0.375));
}

TEST(Schedule, KeepsItsPromiseInEveryPrecision) {
  std::mt19937 random(2);
  for (int trial = 0; trial < 60; ++trial) {
    const Precision precision =
        std::array{Precision::kBF16, Precision::kF32, Precision::kF64}[trial % 3];
    ScheduleQuery query{.delta = 0.02 + 0.01 * static_cast<double>(random() % 40),
                        .precision = precision};
    query.degrees.resize(2 + random() % 6);
    for (int& degree : query.degrees)
      degree = 3 + 2 * static_cast<int>(random() % (LimitsOf(precision).max_degree / 2));
    const Schedule schedule = Find(query).value();
    for (int i = 0; i <= 500; ++i) {
      const double x = std::pow(schedule.interval.lower, i / 500.0);
      ASSERT_NEAR(Apply(schedule, x), 1, *query.delta + 1e-8);
    }
  }
}

TEST(Schedule, HasSlackAboveTheIntervalUnlessIdeal) {
  const auto at = [](Precision precision) {
    return Apply(*Find({.steps = 5, .delta = 0.1, .precision = precision}), 1.005);
  };
  EXPECT_NEAR(at(Precision::kBF16), 1, 0.1);
  EXPECT_GT(at(Precision::kIdeal), 2);
}

TEST(Schedule, ScalesWithTheInterval) {
  const Schedule schedule = Find({.interval = Interval{2, 500}, .delta = 1e-6}).value();
  for (const double x : {2.0, 37.0, 500.0}) EXPECT_NEAR(Apply(schedule, x), 1, 1e-6);
}

TEST(Schedule, AutoIsTheLowestPrecisionThatReachesDelta) {
  EXPECT_EQ(Find({.steps = 5, .delta = 0.1})->precision, Precision::kBF16);
  EXPECT_EQ(Find({.steps = 5, .delta = 0.1, .degrees = {7}})->precision, Precision::kF32);
  EXPECT_EQ(Find({.steps = 9, .delta = 1e-3})->precision, Precision::kF32);
  EXPECT_EQ(Find({.interval = Interval{0.5, 1}, .steps = 9})->precision, Precision::kF64);
}

TEST(Schedule, RefusesBadQueriesByName) {
  const std::pair<ScheduleQuery, const char*> cases[] = {
      {{.steps = 5}, "exactly two"},
      {{.interval = Interval{0.1, 1}, .steps = 5, .delta = 0.1}, "exactly two"},
      {{.steps = 0, .delta = 0.1}, "0 steps"},
      {{.steps = 65, .delta = 0.1}, "65 steps"},
      {{.steps = 5, .delta = NAN}, "delta nan"},
      {{.steps = 5, .delta = 1e-4, .precision = Precision::kBF16}, "below what bf16 reaches"},
      {{.steps = 5, .delta = 0.1, .degrees = {4}}, "degree 4"},
      {{.steps = 5, .delta = 0.1, .degrees = {7}, .precision = Precision::kBF16},
       "does not survive"},
      {{.steps = 5, .delta = 0.1, .degrees = {3, 5}}, "2 degrees"},
      {{.interval = Interval{0, 1}, .steps = 5}, "0 < a <= b"},
      {{.interval = Interval{1e-30, 1}, .delta = 0.1, .degrees = {3}}, "more than 64 steps"}};
  for (const auto& [query, cause] : cases)
    EXPECT_THAT(Find(query).status().ToString(), HasSubstr(cause));
}

}  // namespace
}  // namespace cans
