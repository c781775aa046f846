// Rational steps and circuits, on numbers alone.

#include "core/schedule/circuit.h"

#include <gtest/gtest.h>

#include <fstream>
#include <map>
#include <nlohmann/json.hpp>
#include <random>

#include "core/schedule/polar_switch.h"
#include "core/schedule/query.h"

namespace cans {
namespace {

double LogPoint(Interval interval, int i, int count) {
  return interval.lower * std::pow(interval.upper / interval.lower, static_cast<double>(i) / count);
}

// Chebyshev's theorem: 2r + 2 alternating extremes of equal size prove that a fit is the best.
TEST(Rational, Equioscillates) {
  std::mt19937 random(1);
  std::uniform_real_distribution<double> uniform;
  for (int trial = 0; trial < 60; ++trial) {
    const int poles = 1 + trial % 10;
    const double upper = std::pow(10, 6 * uniform(random) - 3);
    const Interval interval{upper * std::pow(10, -0.3 * poles - 8 * uniform(random)), upper};
    const auto [f, error, first_peak] = FitRational(poles, interval);
    int extremes = 0;
    double sign = 1;
    for (int i = 0; i <= 8000; ++i) {
      const double miss = Evaluate(f, LogPoint(interval, i, 8000)) - 1;
      ASSERT_LE(std::abs(miss), error * (1 + 1e-6)) << poles << " " << interval.lower;
      if (-sign * miss > 0.999 * error) {
        ++extremes;
        sign = -sign;
      }
    }
    EXPECT_EQ(extremes, 2 * poles + 2);
    EXPECT_NEAR(Evaluate(f, first_peak), 1 + error, 1e-12);
    for (const auto [shift, residue] : f.poles) EXPECT_GT(std::min(shift, residue), 0);
  }
}

// With one pole it is the step of Nakatsukasa, Bai and Gygi's QDWH, which has a closed form.
TEST(Rational, OnePoleIsTheDynamicallyWeightedHalleyStep) {
  for (const double l : {1e-30, 1e-12, 1e-3, 0.5, 0.999, 1.0}) {
    const double d = std::cbrt(4 * (1 - l * l) / std::pow(l, 4));
    const double a =
        std::sqrt(1 + d) + std::sqrt(8 - 4 * d + 8 * (2 - l * l) / (l * l * std::sqrt(1 + d))) / 2;
    const double c = a + (a - 1) * (a - 1) / 4 - 1;
    EXPECT_NEAR(FitRational(1, {l, 1}).function.poles[0].shift * c, 1, 1e-9) << l;
  }
}

TEST(Circuit, ComputesTheFunctionThatItWasBuiltFrom) {
  const std::vector<OddPolynomial> steps = {{3.4, -4.7, 2}, {1.5, -0.5}, {2.2, -2.2, 1.3, -0.3}};
  const OddRational f = FitRational(3, {1e-3, 1}).function;
  for (const double x : {1e-4, 0.3, 1.0}) {
    double composed = x;
    for (const OddPolynomial& p : steps) {
      EXPECT_NEAR(Evaluate({{CircuitOf(p)}}, x), Evaluate(p, x), 1e-14);
      EXPECT_NEAR(Evaluate({{DivideArgument(CircuitOf(p), 7)}}, 7 * x), Evaluate(p, x), 1e-14);
      composed = Evaluate(p, composed);
    }
    std::vector<OddFunction> joined(steps.begin(), steps.end());
    EXPECT_NEAR(Evaluate({{DivideArgument(CircuitOf(joined), 7)}}, 7 * x), composed, 1e-13);
    joined = {f, f, steps[1]};
    EXPECT_NEAR(Evaluate({{DivideArgument(CircuitOf(joined), 7)}}, 7 * x),
                Evaluate(steps[1], Evaluate(f, Evaluate(f, x))), 1e-13);
    EXPECT_NEAR(Evaluate({{DivideArgument(CircuitOf(f), 7)}}, 7 * x), Evaluate(f, x), 1e-14);
  }
}

TEST(Circuit, PolarSwitchIsAsPublished) {
  const auto paper = nlohmann::json::parse(std::ifstream(CANS_TEST_DATA "/polar_switch.json"));
  const std::vector<Circuit> ours = PolarSwitch();
  for (int i = 0; i <= 2000; ++i) {
    const double start = LogPoint(kPolarSwitchDomain, i, 2000);
    double x = start;
    for (const auto& circuit : paper["circuits"]) {
      std::map<double, double> b = {{0, x * x}};
      double last = 0;
      for (const std::vector<double> row : circuit) {
        last = b[row[0]] = row[3] * b[row[1]] * b[row[1]] + row[4] * b[row[2]] + row[5];
      }
      x *= last;
    }
    ASSERT_NEAR(Evaluate(ours, start), x, 1e-9);
    ASSERT_TRUE(x >= kPolarSwitchImage.lower && x <= kPolarSwitchImage.upper) << x;
  }
}

TEST(Circuit, TheFastestScheduleKeepsThePolynomialsPromise) {
  std::mt19937 random(2);
  std::uniform_real_distribution<double> uniform;
  ScheduleCache cache;
  std::map<Method, int> chosen;
  constexpr Precision kPrecisions[] = {Precision::kF16, Precision::kF32, Precision::kF64,
                                       Precision::kIdeal};
  for (int trial = 0; trial < 240; ++trial) {
    ScheduleQuery query{.precision = kPrecisions[trial % 4]};
    const double upper = std::pow(10, 4 * uniform(random) - 2);
    if (trial % 3 != 0) query.interval = {upper * std::pow(10, -7 * uniform(random)), upper};
    if (trial % 3 != 1) query.steps = 1 + static_cast<int>(9 * uniform(random));
    if (trial % 3 != 2)
      query.delta = 0.5 * std::pow(10, (trial % 4 < 2 ? -1.5 : -9) * uniform(random));
    const Schedule polynomial = FindSchedule(query, cache).value();
    query.method = Method::kFastest;
    const Schedule fastest = FindSchedule(query, cache).value();
    SCOPED_TRACE(trial);
    ++chosen[fastest.method];
    EXPECT_EQ(fastest.coefficients.empty(), fastest.method != Method::kPolynomial);
    EXPECT_LE(fastest.interval.lower, polynomial.interval.lower);
    EXPECT_EQ(fastest.interval.upper, polynomial.interval.upper);
    EXPECT_LE(fastest.delta, query.delta.value_or(polynomial.delta));
    for (int i = 0; i <= 300; ++i) {
      ASSERT_NEAR(Evaluate(fastest.circuits, LogPoint(fastest.interval, i, 300)), 1,
                  fastest.delta + 1e-9);
    }
    EXPECT_NEAR(Evaluate(fastest.circuits, 1e-40) * 1e40 / fastest.slope_at_zero, 1, 1e-9);
  }
  EXPECT_EQ(chosen.size(), 3);
}

}  // namespace
}  // namespace cans
