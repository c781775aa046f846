// What the CPU backend promises beyond the others, and the planner's choices for it.

#include <gmock/gmock.h>

#include "cans/engine.h"
#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/base/element.h"
#include "core/polar/run_tensor.h"
#include "tests/support/reference.h"

namespace cans::test {
namespace {

using testing::ElementsAre;

TEST(Cpu, GivesTheSameBitsInAnyBatchAtAnyThreadCount) {
  const OrthogonalizeOptions modes[] = {
      {}, {Budget{}}, {Budget{}, Precision::kBF16}, {Exact{}, Precision::kF64}};
  Engine single(1);
  for (const auto& [rows, cols] : {std::pair{64, 256}, {250, 230}, {5000, 30}}) {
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
  const auto segments = [&](int rows, int cols) {
    return std::get<FixedPlan>(plan(rows, cols).iteration).segments;
  };
  EXPECT_THAT(segments(768, 768), ElementsAre(1, 1, 1, 1, 1));
  EXPECT_THAT(segments(768, 3072), ElementsAre(2, 3));
  EXPECT_EQ(plan(768, 768).layout.precision, Precision::kF32);
  traits.Speed(Precision::kBF16) = 1.8;
  EXPECT_EQ(plan(768, 768).layout.precision, Precision::kBF16);
  EXPECT_EQ(plan(128, 8192).layout.precision, Precision::kF32);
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
