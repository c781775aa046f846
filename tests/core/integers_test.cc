// The rational step in 16-bit integers keeps the promise that it has in f32.

#include <cmath>
#include <cstdlib>
#include <limits>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/polar/execute.h"
#include "core/polar/integers.h"
#include "tests/support/backend_test.h"
#include "tests/support/strain.h"
#include "tests/support/vnni_trap.h"

namespace cans::test {
namespace {

const OrthogonalizeOptions kFastestInAuto{Budget{}, Precision::kAuto, Method::kFastest};

struct Stepped {
  Tensor tensor;
  std::vector<Outcome> outcomes;
};

// Runs a stack in integers, whether or not they pay at its size.
Stepped StepInIntegers(const Tensor& stack, Backend& backend, const Budget& budget = {},
                       bool guarded = true) {
  static ScheduleCache cache;
  const Request request{stack.dtype(), stack.shape()[1], stack.shape()[2],
                        OrthogonalizeOptions{budget, Precision::kF32, Method::kFastest}};
  Plan plan = MakePlan(request, backend.info().traits, cache).value();
  plan.layout.integers = LimitsInIntegers(std::get<FixedPlan>(plan.iteration)).value();
  if (!guarded) plan.layout.integers->max_error = std::numeric_limits<float>::max();
  Tensor result = Tensor::Copy(stack.dtype(), stack.shape(), stack.bytes()).value();
  const Matrices all = InPlace(plan, result.bytes().data(), stack.shape()[0]);
  return {result, Execute(OneByOne(all), backend, cache)};
}

int64_t Setting(const char* name, int64_t otherwise) {
  const char* const text = std::getenv(name);
  return text == nullptr ? otherwise : std::stoll(text);
}

class Integers : public BackendTest {
 protected:
  struct Tally {
    int64_t in_integers = 0;
    std::vector<int64_t> broken;
    double worst = 0;  // Distance from 1, over δ.
  };

  // Judges by the f32 row of docs/method.md, with the roundoff of the result's type.
  Tally Strain(int64_t first, int64_t count) {
    const Budget budgets[] = {
        {}, {}, {}, {.normalization = Normalization::kFrobenius}, {.steps = 4, .delta = 0.3}};
    Tally tally;
    for (int64_t number = first; number < first + count; ++number) {
      const DType dtype = number % 8 == 7 ? DType::kF16 : DType::kBF16;
      const Budget& budget = budgets[number % std::size(budgets)];
      const Tensor input = Stack({StrainingMatrix(number)}, dtype);
      const auto [output, outcomes] = StepInIntegers(input, *backend_, budget);
      const Outcome& outcome = outcomes.front();
      EXPECT_TRUE(outcome.status.ok()) << number << ": " << outcome.status;
      const std::vector<double> after = LargeSingularValues(ToDense(output));
      const double threshold = (outcome.interval.lower + 1e-6) * outcome.scale;
      const auto promised = std::ranges::count_if(LargeSingularValues(ToDense(input)),
                                                  [&](double x) { return x > threshold; });
      const double roundoff = dtype == DType::kF16 ? 0x1p-11 : 0x1p-8;
      const double allowance = budget.delta / 50 + 1e-5 + (1 + budget.delta) * roundoff;
      const double distance = std::max(after.front() - 1, 1 - after.at(promised - 1));
      if (!(distance <= budget.delta + allowance)) tally.broken.push_back(number);
      tally.worst = std::max(tally.worst, distance / budget.delta);
      tally.in_integers += outcome.in_integers;
    }
    return tally;
  }

  int64_t Sample() const { return GetParam() == "emulated" ? 200 : 800; }
};

// `./run structured` gives it many more.
TEST_P(Integers, KeepThePromiseUnderStrain) {
  const int64_t count = Setting("CANS_STRAIN_COUNT", Sample());
  const Tally tally = Strain(Setting("CANS_STRAIN_SEED", 0) << 32, count);
  EXPECT_EQ(tally.broken, std::vector<int64_t>());
  EXPECT_GT(tally.in_integers, count / 2);
  std::cout << GetParam() << ": " << tally.in_integers << " of " << count
            << " stayed in integers, and the worst took " << tally.worst << " of δ\n";
}

TEST_P(Integers, TakeRealUpdatesAsNearToTheirFactorsAsF32Does) {
  double total = 0;
  const std::vector<Dense> updates = RealUpdates();
  static const auto kFactors = [&] {
    std::vector<Dense> factors;
    factors.reserve(updates.size());
    for (const Dense& update : updates) factors.push_back(Polar(update));
    return factors;
  }();
  for (size_t i = 0; i < updates.size(); ++i) {
    const auto [output, outcomes] = StepInIntegers(Stack({updates[i]}, DType::kBF16), *backend_);
    EXPECT_TRUE(outcomes.front().in_integers) << i;
    total += Distance(ToDense(output), kFactors[i]) / Norm(kFactors[i]);
  }
  EXPECT_LE(total / static_cast<double>(updates.size()), 0.275);
}

TEST_P(Integers, LeaveZerosAndNaNToThemselves) {
  const Dense sound = Gaussian(70, 33, 1);
  const auto [output, outcomes] = StepInIntegers(
      Stack({Constant(70, 33, 0), Constant(70, 33, NAN), sound}, DType::kBF16), *backend_);
  EXPECT_TRUE(outcomes[0].zero);
  EXPECT_EQ(Norm(ToDense(output, 0)), 0);
  EXPECT_EQ(outcomes[1].status.code(), absl::StatusCode::kInvalidArgument);
  EXPECT_FALSE(outcomes[0].left_integers || outcomes[1].left_integers);
  const Stepped alone = StepInIntegers(Stack({sound}, DType::kBF16), *backend_);
  EXPECT_EQ(ToDense(output, 2).values, ToDense(alone.tensor).values);
}

CANS_ON(Integers, "avx512_vnni", "avx512", "avx2_vnni", "avx2", "emulated");

std::unique_ptr<Backend> CpuWith(const cpu::KernelSet& kernels, int threads) {
  return cpu::MakeBackend(kernels, threads, std::make_shared<BufferPool>(0));
}

TEST(IntegerKernels, GiveTheSameBitsInAnyBatchAtAnyThreadCount) {
  const cpu::KernelSet& kernels = *cpu::SupportedKernels().front();
  if (kernels.integers == nullptr) GTEST_SKIP() << "no integers";
  for (const auto& [rows, cols] : {std::pair{64, 256}, {430, 410}, {9000, 30}}) {
    const Dense a = WithSpectrum(rows, cols, Graded(std::min(rows, cols), 300), 1);
    const Stepped alone = StepInIntegers(Stack({a}, DType::kBF16), *CpuWith(kernels, 1));
    ASSERT_TRUE(alone.outcomes.front().in_integers);
    for (const int threads : {2, 7}) {
      const Tensor batch = Stack({Constant(rows, cols, 3), a, a}, DType::kBF16);
      const Tensor together = StepInIntegers(batch, *CpuWith(kernels, threads)).tensor;
      EXPECT_TRUE(ToDense(together, 1).values == ToDense(alone.tensor).values);
      EXPECT_TRUE(ToDense(together, 2).values == ToDense(alone.tensor).values);
    }
  }
}

TEST(IntegerKernels, BreakThePromiseWithoutTheGuard) {
  const cpu::KernelSet& kernels = *cpu::SupportedKernels().front();
  if (kernels.integers == nullptr) GTEST_SKIP() << "no integers";
  const Tensor input = Stack({DistantTwins(2048, 1)}, DType::kBF16);
  const Stepped unguarded = StepInIntegers(input, *CpuWith(kernels, 2), {}, false);
  EXPECT_GT(LargeSingularValues(ToDense(unguarded.tensor)).front(), 1.1 + 0.0063);
  const Stepped guarded = StepInIntegers(input, *CpuWith(kernels, 2));
  EXPECT_TRUE(guarded.outcomes.front().left_integers);
  EXPECT_LE(LargeSingularValues(ToDense(guarded.tensor)).front(), 1.1);
}

#ifdef __x86_64__
TEST(IntegerKernels, GiveTheSameBitsWithVnni) {
  const VnniTrap trap;
  for (const cpu::KernelSet* vnni : {&cpu::kAvx2VnniKernels, &cpu::kAvx512VnniKernels}) {
    const auto plain = cpu::FindKernels(vnni == &cpu::kAvx2VnniKernels ? "avx2" : "avx512");
    if (!plain.ok()) continue;
    const int64_t before = VnniTrap::count();
    for (const auto& [rows, cols] : {std::pair{300, 70}, {20, 45}, {5, 3}}) {
      const Tensor input = Stack({WithSpectrum(rows, cols, Graded(3, 100), 1)}, DType::kBF16);
      const Stepped result = StepInIntegers(input, *CpuWith(*vnni, 1));
      EXPECT_TRUE(result.outcomes.front().in_integers);
      EXPECT_EQ(ToDense(result.tensor).values,
                ToDense(StepInIntegers(input, *CpuWith(**plain, 1)).tensor).values);
    }
    EXPECT_EQ(VnniTrap::count() == before, cpu::FindKernels(vnni->name).ok()) << vnni->name;
  }
}
#endif

TEST(Planner, TakesIntegersForSixteenBitInputWhereTheyPay) {
  ScheduleCache cache;
  BackendTraits traits{.triangular = true, .inverts = true, .integer_speed = 2};
  traits.speed.fill(1);
  const auto takes = [&](DType dtype, int rows, int cols, const OrthogonalizeOptions& options) {
    return MakePlan({dtype, rows, cols, options}, traits, cache)->layout.integers.has_value();
  };
  EXPECT_TRUE(takes(DType::kBF16, 768, 768, kFastestInAuto));
  EXPECT_TRUE(takes(DType::kF16, 128, 8192, kFastestInAuto));
  EXPECT_FALSE(takes(DType::kF32, 768, 768, kFastestInAuto));
  EXPECT_FALSE(takes(DType::kBF16, 8, 8, kFastestInAuto));
  EXPECT_FALSE(takes(DType::kBF16, IntegerLimits::kMaxRows + 1, 128, kFastestInAuto));
  EXPECT_FALSE(takes(DType::kBF16, 768, 768, {Budget{}}));
  EXPECT_FALSE(takes(DType::kBF16, 768, 768, {Budget{}, Precision::kF32, Method::kFastest}));
  EXPECT_FALSE(
      takes(DType::kBF16, 768, 768, {.mode = Budget{8, 0.01}, .method = Method::kFastest}));
  traits.Speed(Precision::kBF16) = 1.8;
  EXPECT_TRUE(takes(DType::kBF16, 768, 768, kFastestInAuto));
  traits.integer_speed = 0;
  EXPECT_FALSE(takes(DType::kBF16, 768, 768, kFastestInAuto));
}

}  // namespace
}  // namespace cans::test
