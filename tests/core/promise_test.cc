// Budget mode's promise, for every method, on seeded inputs that are hard for rounding.

#include <cmath>
#include <random>
#include <set>

#include "tests/support/backend_test.h"

namespace cans::test {
namespace {

using Promise = BackendTest;

// The allowances of docs/method.md.
struct Allowance {
  double above, below, added_to_a;
};

Allowance AllowanceOf(Precision precision, double delta) {
  if (precision == Precision::kBF16) return {0.02, 0.06, 0x1p-7};
  if (precision == Precision::kF32) return {delta / 50 + 1e-5, delta / 50 + 1e-5, 1e-6};
  if (precision == Precision::kF64) return {delta / 50, delta / 50, 1e-15};
  return {0.003, 0.008, 0x1p-10};
}

constexpr int kKinds = 8;

// Small values are put near 1e-3 of the largest, where the default schedules are steepest.
Dense HardMatrix(int kind, int rows, int cols, uint64_t seed) {
  std::mt19937_64 random(seed);
  const double small = std::uniform_real_distribution(1.05e-3, 2.5e-3)(random);
  std::vector<double> spectrum(cols, small);
  if (kind == 0) spectrum = {1};
  if (kind == 1) spectrum[0] = 1;
  if (kind == 2) std::fill_n(spectrum.begin(), 1 + cols / 8, 1);
  if (kind == 3) spectrum = Graded(cols, 1e5);
  if (kind <= 3) return WithSpectrum(rows, cols, spectrum, seed);
  if (kind == 4) return Constant(rows, cols, small * 1e3);

  Dense a = Gaussian(rows, cols, seed);
  if (kind == 5) {
    for (double& x : a.values) x = x < 0 ? -1 : 1;
    return a;
  }
  // Two nearly equal rows, repeated. In the last kind, so are two columns.
  const Dense pair = Gaussian(2, cols, seed);
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j < cols; ++j) {
      const int col = kind == 6 ? j : j % 2;
      a(i, j) = pair(0, col) + (2 * i < rows ? small : -small) * pair(1, col);
    }
  }
  return a;
}

struct HardCase {
  Tensor input;
  std::vector<double> singular_values;
};

// Made once, for all backends.
const std::vector<HardCase>& HardCases() {
  static const std::vector<HardCase> kCases = [] {
    constexpr std::pair<int, int> kSizes[] = {{1, 1},     {2, 2},    {16, 2},    {9, 1},
                                              {5, 3},     {17, 17},  {40000, 3}, {3000, 48},
                                              {130, 100}, {530, 520}};
    std::vector<HardCase> cases;
    for (const auto& [rows, cols] : kSizes) {
      for (int kind = 0; kind < kKinds * (rows < 20 ? 5 : 1); ++kind) {
        const Dense a = HardMatrix(kind % kKinds, rows, cols, cases.size());
        const Tensor input = ToTensor(cases.size() % 3 == 0 ? Transpose(a) : a, DType::kF32);
        cases.push_back({input, LargeSingularValues(ToDense(input))});
      }
    }
    return cases;
  }();
  return kCases;
}

TEST_P(Promise, HoldsAtBothEndsForEveryMethod) {
  const auto fastest = [](const Budget& budget, Precision precision = Precision::kAuto) {
    return OrthogonalizeOptions{budget, precision, Method::kFastest};
  };
  // The first three, one for each method, take the large matrices too.
  const OrthogonalizeOptions requests[] = {
      fastest({}),
      fastest({}, Precision::kF16),
      {Budget{}, Precision::kF32},
      {Budget{}, Precision::kBF16},
      fastest({}, Precision::kF32),
      fastest({}, Precision::kF64),
      fastest({.normalization = Normalization::kFrobenius}),
      fastest({.normalization = Normalization::kFrobenius}, Precision::kBF16),
      fastest({.steps = 3, .delta = 0.3}),
      fastest({.steps = 5, .delta = 0.3}, Precision::kF32),
      fastest({.steps = 8, .delta = 0.01}, Precision::kF32),
      fastest({.steps = 12, .delta = 1e-4}, Precision::kF32),
      fastest({.steps = 9, .delta = 1e-7}, Precision::kF64)};
  const bool slow = GetParam() == "emulated" || GetParam() == "cuda_sim" ||
                    GetParam() == "cuda_truncating" || GetParam() == "portable";
  std::set<Method> methods;
  for (const OrthogonalizeOptions& options : requests) {
    if (options.precision != Precision::kAuto && !Supports(options.precision)) continue;
    const double delta = std::get<Budget>(options.mode).delta;
    // Under qemu, one request's large cases would take a quarter of an hour.
    const int64_t large_requests = std::getenv("QEMU_CPU") != nullptr ? 0 : (slow ? 1 : 3);
    for (const HardCase& hard : HardCases()) {
      const std::vector<double>& before = hard.singular_values;
      if (before.size() > 500 && &options - requests >= large_requests) continue;
      SCOPED_TRACE(testing::Message()
                   << "request " << &options - requests << ", case " << &hard - HardCases().data());
      const auto [tensor, report] = Run(hard.input, options);
      methods.insert(report.method);
      const Allowance allowance = AllowanceOf(report.precision, delta);
      const double result_rounding = 0x1p-23;
      const std::vector<double> after = LargeSingularValues(ToDense(tensor));
      EXPECT_LE(after[0], 1 + delta + allowance.above + result_rounding);
      const double threshold = (report.interval.lower + allowance.added_to_a) * report.scale;
      const auto promised = std::ranges::count_if(before, [&](double x) { return x > threshold; });
      ASSERT_GT(promised, 0);
      EXPECT_GE(after[promised - 1], 1 - delta - allowance.below - result_rounding);
    }
  }
  EXPECT_EQ(methods.size(), backend_->info().traits.inverts ? 3 : 2);
}

// Polar Switch's first circuit peaks near 0.033 and 0.965, and its second diverges just above those
// peaks. With few distinct entries in XᵀX, their roundings do not average out.
TEST_P(Promise, HoldsWherePolarSwitchIsMostSensitive) {
  std::mt19937_64 random(1);
  const auto between = [&](double a, double b) {
    return std::uniform_real_distribution(a, b)(random);
  };
  for (const auto& [n, repeats] : {std::pair{2, 1}, {3, 1}, {4, 1}, {3, 8}}) {
    const int side = n * repeats;
    std::vector<Dense> stack;
    for (int i = 0; i < 600; ++i) {
      std::vector<double> spectrum(n, between(repeats > 1 ? 0.83 : 0.01, 0.87));
      spectrum.front() = 1;
      spectrum.back() = i % 4 == 0 ? between(0.003, 0.1) : between(0.028, 0.038);
      const Dense small = WithSpectrum(n, n, spectrum, random());
      Dense& tiled = stack.emplace_back(Constant(side, side, 0));
      for (int j = 0; j < side * side; ++j) {
        tiled.values[j] = small(j / side % n, j % n);
      }
    }
    const auto [tensor, report] =
        Run(Stack(stack, DType::kF32), {Budget{}, Precision::kF16, Method::kFastest});
    ASSERT_EQ(report.method, Method::kPolarSwitch);
    const Allowance allowance = AllowanceOf(Precision::kF16, 0.1);
    for (int i = 0; i < std::ssize(stack); ++i) {
      const std::vector<double> after = LargeSingularValues(ToDense(tensor, i));
      ASSERT_LE(after.front(), 1.1 + allowance.above) << side << ", matrix " << i;
      ASSERT_GE(after[n - 1], 0.9 - allowance.below) << side << ", matrix " << i;
    }
  }
}

CANS_ON_EVERY_BACKEND(Promise);

}  // namespace
}  // namespace cans::test
