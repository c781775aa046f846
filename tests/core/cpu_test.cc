// What the CPU backend promises beyond the others, and the planner's choices for it.

#include <gmock/gmock.h>

#include <cfenv>
#include <deque>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "cans/engine.h"
#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/base/element.h"
#include "core/polar/execute.h"
#include "core/polar/run_tensor.h"
#include "tests/support/backend_test.h"

namespace cans::test {
namespace {

using testing::ElementsAre;

TEST(Cpu, GivesTheSameBitsInAnyBatchAtAnyThreadCount) {
  const OrthogonalizeOptions modes[] = {{},
                                        {Budget{}},
                                        {Budget{}, Precision::kBF16},
                                        {Exact{}, Precision::kF64},
                                        {.mode = Budget{}, .method = Method::kFastest},
                                        {.method = Method::kPolynomial}};
  Engine single(1);
  for (const auto& [rows, cols] : {std::pair{64, 256}, {330, 310}, {5000, 30}}) {
    const Dense a = Gaussian(rows, cols, 1);
    const Tensor batch = Stack({WithSpectrum(rows, cols, Graded(30, 1e4), 2), a, a}, DType::kF32);
    for (const OrthogonalizeOptions& options : modes) {
      const Dense alone = ToDense(single.Orthogonalize(ToTensor(a, DType::kF32), options)->tensor);
      for (const int threads : {2, 7}) {
        const Tensor together = Engine(threads).Orthogonalize(batch, options)->tensor;
        EXPECT_TRUE(ToDense(together, 1).values == alone.values);
        EXPECT_TRUE(ToDense(together, 2).values == alone.values);
      }
    }
  }
}

TEST(Cpu, GivesTheSameBitsAmongOtherShapesAndModes) {
  const auto buffers = std::make_shared<BufferPool>(0);
  const auto backend = cpu::MakeBackend(*cpu::SupportedKernels()[0], 5, buffers);
  const Request::Options modes[] = {
      OrthogonalizeOptions{}, RetractOptions{},
      OrthogonalizeOptions{.mode = Budget{}, .method = Method::kFastest}};
  ScheduleCache cache;
  Engine single(1);
  std::deque<Plan> plans;
  std::vector<Tensor> results;
  std::vector<Matrices> stacks;
  std::vector<Tensor> expected;
  for (const auto& [rows, cols] : {std::pair{3, 3}, {700, 520}, {5, 12}, {40, 33}, {210, 300}}) {
    for (const auto& options : modes) {
      const std::vector<Dense> members = {Gaussian(rows, cols, 1),
                                          WithSpectrum(rows, cols, {1}, 2)};
      const Tensor input = Stack(members, DType::kF32);
      const auto* retract = std::get_if<RetractOptions>(&options);
      expected.push_back((retract != nullptr ? single.Retract(input, std::nullopt)
                                             : single.Orthogonalize(input, std::get<0>(options)))
                             ->tensor);
      plans.push_back(*MakePlan({DType::kF32, rows, cols, options}, backend->info().traits, cache));
      results.push_back(Stack(members, DType::kF32));
      stacks.push_back(InPlace(plans.back(), results.back().bytes().data(), 2));
    }
  }
  for (const Outcome& outcome : Execute(stacks, *backend, cache)) EXPECT_TRUE(outcome.status.ok());
  for (size_t i = 0; i < results.size(); ++i)
    EXPECT_TRUE(std::ranges::equal(results[i].bytes(), expected[i].bytes())) << i;
}

// Rounds upward, and treats subnormal numbers as zero, until it is destroyed.
class TrainersFloatMode {
 public:
  TrainersFloatMode() {
    std::fesetround(FE_UPWARD);
#ifdef __x86_64__
    _mm_setcsr(_mm_getcsr() | 0x8040U);
#elif defined(__aarch64__)
    uint64_t control = 0;
    asm volatile("mrs %0, fpcr" : "=r"(control));
    asm volatile("msr fpcr, %0" : : "r"(control | 1U << 24U));
#endif
  }
  ~TrainersFloatMode() { std::fesetenv(FE_DFL_ENV); }
};

TEST(Cpu, GivesTheSameBitsInAnyFloatingPointMode) {
  for (const auto& [dtype, size] :
       {std::pair{DType::kF16, 3e-5}, {DType::kF32, 1e-40}, {DType::kF64, 1e-310}}) {
    Dense a = Gaussian(330, 310, 1);
    for (double& value : a.values) value *= size;
    const Tensor input = ToTensor(a, dtype);
    const auto run = [&] {
      Engine engine(3);  // Its threads inherit the mode.
      const Tensor result = engine.Orthogonalize(input)->tensor;
      return std::pair(std::vector(result.bytes().begin(), result.bytes().end()),
                       engine.GetSchedule({.steps = 5, .delta = 0.1})->coefficients);
    };
    const auto expected = run();
    const TrainersFloatMode mode;
    EXPECT_TRUE(run() == expected) << Name(dtype);
    EXPECT_EQ(std::fegetround(), FE_UPWARD);
  }
}

TEST(Cpu, TakesNoNewMemoryOnceWarm) {
  const auto buffers = std::make_shared<BufferPool>(1 << 28);
  const auto backend = cpu::MakeBackend(*cpu::SupportedKernels()[0], 2, buffers);
  ScheduleCache cache;
  const auto run = [&](uint64_t seed) {
    const Tensor input = ToTensor(Gaussian(400, 200, seed), DType::kF32);
    EXPECT_TRUE(RunTensor(input, nullptr, OrthogonalizeOptions{}, *backend, cache, *buffers).ok());
    return buffers->stats().mappings;
  };
  const int64_t warm = run(0);
  for (int seed = 1; seed < 20; ++seed) EXPECT_EQ(run(seed), warm);
  EXPECT_LE(cache.stats().misses, 4) << "intervals from data are rounded to a grid";
}

TEST(Planner, PicksFormAndPrecisionFromShapeAndDevice) {
  ScheduleCache cache;
  BackendTraits traits{.triangular = true};
  traits.speed.fill(1);
  const auto plan = [&](int rows, int cols) {
    return MakePlan({DType::kBF16, rows, cols, OrthogonalizeOptions{Budget{}}}, traits, cache)
        .value();
  };
  const auto steps_in_each_circuit = [&](int rows, int cols) {
    const Plan planned = plan(rows, cols);
    std::vector<size_t> steps;
    for (const Circuit& circuit : std::get<FixedPlan>(planned.iteration).circuits) {
      steps.push_back((circuit.operations.size() + 3) / 4);
    }
    return steps;
  };
  EXPECT_THAT(steps_in_each_circuit(768, 768), ElementsAre(1, 1, 1, 1, 1));
  EXPECT_THAT(steps_in_each_circuit(768, 3072), ElementsAre(2, 3));
  EXPECT_EQ(plan(768, 768).layout.precision, Precision::kF32);
  traits.Speed(Precision::kBF16) = 1.8;
  EXPECT_EQ(plan(768, 768).layout.precision, Precision::kBF16);
  EXPECT_EQ(plan(128, 8192).layout.precision, Precision::kF32);
}

TEST(Planner, TakesTheCheapestMethodThatKeepsThePromise) {
  ScheduleCache cache;
  BackendTraits traits{.triangular = true, .inverts = true};
  traits.speed.fill(1);
  const auto choice = [&](const Budget& budget, Precision precision = Precision::kAuto) {
    const OrthogonalizeOptions options{budget, precision, Method::kFastest};
    const Plan plan = MakePlan({DType::kF32, 768, 768, options}, traits, cache).value();
    const auto& fixed = std::get<FixedPlan>(plan.iteration);
    return std::pair{fixed.method, Matmuls(fixed.circuits)};
  };
  EXPECT_EQ(choice({}), std::pair(Method::kRational, 5));
  EXPECT_EQ(choice({.steps = 1}), std::pair(Method::kPolynomial, 3));
  EXPECT_EQ(choice({}, Precision::kF16), std::pair(Method::kPolarSwitch, 14));
  EXPECT_EQ(choice({}, Precision::kBF16), std::pair(Method::kPolynomial, 15));
  traits.inverts = false;
  EXPECT_EQ(choice({}), std::pair(Method::kPolarSwitch, 14));
  EXPECT_EQ(choice({.delta = 0.05}), std::pair(Method::kPolynomial, 15));
  EXPECT_EQ(choice({.steps = 6}), std::pair(Method::kPolynomial, 18));
}

TEST(Cpu, AMatrixWhosePivotFailsIsRedoneAloneWithPolynomials) {
  for (const int n : {24, 200}) {  // With a thread each, and sharing them.
    const auto backend = cpu::MakeBackend(*cpu::SupportedKernels()[0], n > 100 ? 4 : 2,
                                          std::make_shared<BufferPool>(0));
    ScheduleCache cache;
    const OrthogonalizeOptions options{.mode = Budget{}, .method = Method::kFastest};
    Plan plan = MakePlan({DType::kF32, n + 9, n, options}, backend->info().traits, cache).value();
    // Far below the rounding in XᵀX, so that a singular matrix has negative pivots.
    std::get<FixedPlan>(plan.iteration).circuits[0].operations[0].shift = 1e-13;
    const auto run = [&](std::vector<Tensor>& tensors) {
      std::vector<Matrices> batch;
      batch.reserve(tensors.size());
      for (Tensor& t : tensors) batch.push_back(InPlace(plan, t.bytes().data()));
      return Execute(batch, *backend, cache);
    };
    const Dense sound = WithSpectrum(n + 9, n, Graded(n, 2), 1);
    const Dense singular = WithSpectrum(n + 9, n, {1, 0.5}, 2);
    std::vector<Tensor> alone = {ToTensor(sound, DType::kF32)};
    std::vector<Tensor> together = {ToTensor(singular, DType::kF32), ToTensor(sound, DType::kF32)};
    run(alone);
    const std::vector<Outcome> outcomes = run(together);
    // The second run keeps the first one's precision. Left to choose, some CPUs would take bf16.
    const OrthogonalizeOptions in_f32{.mode = Budget{}, .precision = Precision::kF32};
    const Result polynomial =
        Engine(1).Orthogonalize(ToTensor(singular, DType::kF32), in_f32).value();
    EXPECT_TRUE(outcomes[0].status.ok());
    EXPECT_EQ(outcomes[0].method, Method::kPolynomial);
    EXPECT_EQ(outcomes[0].interval.lower, polynomial.report.interval.lower);
    EXPECT_EQ(ToDense(together[0]).values, ToDense(polynomial.tensor).values);
    EXPECT_EQ(outcomes[1].method, Method::kRational);
    EXPECT_EQ(ToDense(together[1]).values, ToDense(alone[0]).values);
  }
}

TEST(Element, SixteenBitTypesRoundToNearestEven) {
  for (uint16_t bits = 0; bits < 0x7bff; ++bits) {
    const float low = Widen(F16{bits});
    const int exponent = bits >> 10;
    ASSERT_EQ(low,
              std::ldexp((bits & 0x3ff) + (exponent > 0 ? 1024 : 0), std::max(exponent, 1) - 25));
    const float middle = (low + Widen(F16{static_cast<uint16_t>(bits + 1)})) / 2;
    ASSERT_EQ(Narrow<F16>(-low).bits, bits | 0x8000);
    ASSERT_EQ(Narrow<F16>(middle).bits, bits + bits % 2);
    ASSERT_EQ(Narrow<BF16>(BitCast<float>(uint32_t{bits} << 16 | 0x8000)).bits, bits + bits % 2);
  }
  EXPECT_EQ(Widen(Narrow<F16>(65520.0F)), INFINITY);
  EXPECT_TRUE(std::isnan(Widen(Narrow<F16>(NAN))));
}

}  // namespace
}  // namespace cans::test
