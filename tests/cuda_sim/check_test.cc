// The check of each product, against corrupted tiles.

#include <bit>
#include <cmath>
#include <random>

#include "core/backend/cuda/device_health.h"
#include "core/schedule/precision.h"
#include "tests/cuda_sim/simulated.h"

namespace cans::test {
namespace {

using Change = std::function<double(double)>;

class ProductCheck : public Simulated {
 protected:
  // Changes one tile of each cuBLAS call that `chosen` picks by its number, in the first matrix.
  void Corrupt(const std::function<bool(int)>& chosen, const Change& change) {
    sim::after_product = [=, this, call = 0](const sim::Operand& result) mutable {
      if (!chosen(call++)) return;
      const auto corner = [&](int64_t side) {
        return static_cast<int64_t>(random_() % side) / 8 * 8;
      };
      sim::ChangeTile(result, 0, corner(result.rows), corner(result.cols), change);
    };
  }

  // Corrupts each call of a request in turn, in each way. A result must be the right one, bit for
  // bit, or else satisfy `promise`. A change that is as slight as a few roundings may add as much
  // again as rounding does, so for those `promise` is told to double the allowance.
  void Sweep(const Tensor& input, const AnyOptions& options, const Tensor* step,
             const std::function<void(const Dense&, const Outcome&, int allowances)>& promise) {
    sim::after_product = nullptr;
    const Computed clean = Compute(input, options, step);
    std::vector<Change> changes = {[](double) { return NAN; }, [](double) { return 0; },
                                   [](double x) { return -x; }, [](double x) { return 1.25 * x; }};
    const size_t gross = changes.size();
    for (const double roundoffs : {2, 8, 32, 1024}) {
      const double error = roundoffs * LimitsOf(clean.outcomes[0].precision).roundoff;
      if (error < 0.25) changes.emplace_back([error](double x) { return x * (1 + error); });
    }
    for (int call = 0; call < clean.cost.gemms; ++call) {
      for (size_t i = 0; i < changes.size(); ++i) {
        SCOPED_TRACE(testing::Message() << "call " << call << ", change " << i);
        if (++runs_ % 5 == 0) ReopenWithSameTraits();  // Before it is taken out.
        Corrupt([call](int each) { return each == call; }, changes[i]);
        const Computed run = Compute(input, options, step);
        ASSERT_TRUE(run.outcomes[0].status.ok()) << run.outcomes[0].status;
        if (run.outcomes[0].failed_checks > 0) {
          EXPECT_TRUE(std::ranges::equal(run.tensor.bytes(), clean.tensor.bytes()));
        } else {
          EXPECT_GT(i, 0) << "NaN is always caught";
          promise(ToDense(run.tensor), run.outcomes[0], i < gross ? 1 : 2);
        }
      }
    }
  }

  void ReopenWithSameTraits() {
    const BackendTraits traits = traits_;
    Reopen();
    traits_ = traits;
  }

  std::mt19937_64 random_{7};
  int runs_ = 0;
};

TEST_F(ProductCheck, ACorruptedTileIsCaughtOrKeepsTheBudgetPromise) {
  const Dense flat = Gaussian(32, 80, 2);
  const Dense graded = WithSpectrum(64, 32, Graded(32, 1e5), 1);
  const struct {
    OrthogonalizeOptions options;
    const Dense& input;
    bool blocks;
    double above, below, added_to_a;  // The allowances of docs/method.md.
  } requests[] = {{kFastest, flat, true, 0.003, 0.008, 0x1p-10},
                  {kFastest, graded, false, 0.003, 0.008, 0x1p-10},
                  {{Budget{}, Precision::kBF16}, graded, false, 0.02, 0.06, 0x1p-7},
                  {{Budget{}, Precision::kTF32}, flat, true, 0.003, 0.008, 0x1p-10},
                  {{Budget{}, Precision::kF32}, graded, false, 0.002, 0.002, 1e-6}};
  for (const auto& request : requests) {
    SCOPED_TRACE(testing::Message() << "request " << &request - requests);
    traits_.min_block_work = request.blocks ? 1 : 0;
    const std::vector<double> before = SingularValues(request.input);
    Sweep(ToTensor(request.input, DType::kF32), request.options, nullptr,
          [&](const Dense& result, const Outcome& outcome, int allowances) {
            const auto promised = std::ranges::count_if(before, [&](double x) {
              return x > (outcome.interval.lower + request.added_to_a) * outcome.scale;
            });
            const std::vector<double> after = LargeSingularValues(result);
            EXPECT_LE(after[0], 1.1 + allowances * request.above);
            EXPECT_GE(after[promised - 1], 0.9 - allowances * request.below);
          });
  }
}

TEST_F(ProductCheck, ACorruptedTileIsCaughtOrLeavesTheResultExact) {
  const Dense a = Gaussian(72, 24, 3);
  const Dense point = Polar(a);
  const Dense step = 0.02 * Gaussian(72, 24, 4);
  const Dense turn = Transpose(point) * step;
  const Dense moved = point + step + -0.5 * point * (turn + Transpose(turn));
  for (const DType dtype : {DType::kF32, DType::kF64}) {
    const auto is_factor_of = [&](const Dense& input) {
      return [&input, bound = dtype == DType::kF32 ? 1e-5 : 1e-12](const Dense& u, const Outcome&,
                                                                   int allowances) {
        EXPECT_LE(OrthogonalityError(u), allowances * bound);
        EXPECT_LE(BackwardError(input, u), allowances * bound);
      };
    };
    SCOPED_TRACE(Name(dtype));
    Sweep(ToTensor(a, dtype), OrthogonalizeOptions{}, nullptr, is_factor_of(a));
    const Tensor tangent = ToTensor(step, dtype);
    Sweep(ToTensor(point, dtype), RetractOptions{.project = true}, &tangent, is_factor_of(moved));
  }
}

TEST_F(ProductCheck, AWrongMatrixIsRedoneAloneAndThenWithheld) {
  const Tensor input = Stack({Gaussian(40, 16, 1), Gaussian(40, 16, 2)}, DType::kF32);
  const Computed clean = Compute(input, kFastest);
  Corrupt([](int call) { return call == 3; }, [](double) { return 9; });
  const Computed once = Compute(input, kFastest);
  EXPECT_EQ(once.outcomes[0].failed_checks, 1);
  EXPECT_EQ(once.outcomes[1].failed_checks, 0);
  EXPECT_EQ(once.cost.flops, clean.cost.flops * 3 / 2);
  EXPECT_EQ(once.outcomes[0].flops + once.outcomes[1].flops, once.cost.flops);

  Corrupt([](int) { return true; }, [](double) { return 9; });
  const Computed always = Compute(input, kFastest);
  EXPECT_TRUE(absl::IsUnavailable(always.outcomes[0].status));
  EXPECT_EQ(always.outcomes[0].failed_checks, 2);
  EXPECT_EQ(always.outcomes[0].wrong_runs, 2);
  EXPECT_EQ(ToDense(always.tensor, 0).values, ToDense(input, 0).values) << "nothing is written";
  EXPECT_EQ(ToDense(always.tensor, 1).values, ToDense(clean.tensor, 1).values);
}

TEST_F(ProductCheck, AWithheldResultLeavesAPinnedInputAlone) {
  buffers_->PinWith([&](std::byte* data, size_t bytes) { return backend_->Pin(data, bytes); });
  const Tensor input = Stack({Gaussian(9000, 8, 1), Gaussian(9000, 8, 2)}, DType::kF64);
  const Computed clean = Compute(input, kFastest);
  Corrupt([](int) { return true; }, [](double) { return 9; });
  const Computed always = Compute(input, kFastest);
  EXPECT_EQ(ToDense(always.tensor, 0).values, ToDense(input, 0).values);
  EXPECT_EQ(ToDense(always.tensor, 1).values, ToDense(clean.tensor, 1).values);
}

// Coefficients that diverge are the caller's fault, and must not count against the device.
TEST_F(ProductCheck, OverflowAndUnderflowRaiseNoAlarm) {
  for (const Precision precision :
       {Precision::kBF16, Precision::kF16, Precision::kTF32, Precision::kF32, Precision::kF64}) {
    for (const double size : {1e-300, 1e-40, 1e-20, 1e-7, 1e-3, 1., 300., 1e19, 1e150, 1e300}) {
      for (const double coefficient : {1e-30, 1., 1e3, 1e40}) {
        const Custom custom{
            {{coefficient, -1, coefficient}, {1, coefficient, 1}, {3, -coefficient}},
            Normalization::kNone};
        const Tensor input = Stack({size * Gaussian(20, 9, 1), Constant(20, 9, size)}, DType::kF64);
        for (const Outcome& outcome :
             Compute(input, OrthogonalizeOptions{custom, precision}).outcomes) {
          EXPECT_EQ(outcome.failed_checks, 0)
              << Name(precision) << " " << size << " " << coefficient;
        }
      }
    }
  }
}

// XᵀX has sums that grow for thousands of alike terms and then cancel. A tiny column's row of it is
// then all rounding, and far more of that than random terms would leave.
TEST_F(ProductCheck, AnInputThatAlwaysRoundsBadlyGetsItsResult) {
  constexpr int64_t kRun = 1184, kRuns = 16, kCols = 13;
  constexpr double kScales[kCols] = {0, .25, .25, 1, .25, 2e-18, 2e-18, .25, 1, 2e-18, 2e-18, .25};
  Dense a = Constant(kRun * kRuns + 10, kCols, 0);
  for (int64_t row = 0; row < kRun * kRuns; ++row) {
    for (int64_t col = 0; col < kCols; ++col) {
      const int parity = std::popcount(static_cast<uint64_t>(row / kRun & col)) % 2;
      a(row, col) = (1 - 2 * parity) * kScales[col];
    }
  }
  const Computed run = Compute(ToTensor(a, DType::kF64), OrthogonalizeOptions{});
  ASSERT_TRUE(run.outcomes[0].status.ok()) << run.outcomes[0].status;
  EXPECT_EQ(run.outcomes[0].failed_checks, 1);
  EXPECT_EQ(run.outcomes[0].wrong_runs, 0);
  EXPECT_LE(OrthogonalityError(ToDense(run.tensor)), 1e-12);
  EXPECT_LE(BackwardError(a, ToDense(run.tensor)), 1e-12);
}

TEST_F(ProductCheck, WithoutAnAlgorithmFromCublasThePlainKernelPassesIt) {
  const Dense a = Gaussian(44, 100, 1);
  for (const char* way : {"1", "2"}) {
    SetVariable("CANS_SIM_NO_ALGORITHM", way);
    traits_.min_block_work = way[0] - '1';
    for (const DType dtype : {DType::kBF16, DType::kF32, DType::kF64}) {
      const bool exact = dtype != DType::kBF16;
      const Computed run = Compute(ToTensor(a, dtype), exact ? OrthogonalizeOptions{} : kFastest);
      ASSERT_TRUE(run.outcomes[0].status.ok()) << run.outcomes[0].status;
      EXPECT_EQ(run.cost.gemms + run.outcomes[0].failed_checks, 0);
      EXPECT_LE(LargeSingularValues(ToDense(run.tensor) + -1 * Polar(a))[0], exact ? 1e-5 : 0.11);
    }
  }
}

TEST_F(ProductCheck, TheSimulatorTruncatesWhenAskedTo) {
  const auto first_sum = [&](const char* truncate) {
    SetVariable("CANS_SIM_TRUNCATE", truncate);
    std::optional<double> sum;
    sim::after_product = [&](const sim::Operand& gram) { sum = sum.value_or(gram.Get(0, 0, 0)); };
    Compute(ToTensor(Gaussian(4000, 8, 1), DType::kF32), kFastest);
    sim::after_product = nullptr;
    return sum.value();
  };
  const double loss = 1 - first_sum("1") / first_sum("0");
  EXPECT_GT(loss, 4000 * 0x1p-24 / 8);
  EXPECT_LT(loss, 4000 * 0x1p-23);
}

TEST_F(ProductCheck, ADeviceThatKeepsFailingIsOut) {
  const Tensor input = ToTensor(Gaussian(16, 16, 1), DType::kF32);
  Corrupt([](int) { return true; }, [](double x) { return 2 * x; });
  for (int request = 0; request < 3; ++request) {
    EXPECT_TRUE(backend_->Health().ok());
    Compute(input, kFastest);
  }
  EXPECT_TRUE(absl::IsDataLoss(backend_->Health()));
  const Computed refused = Compute(input, kFastest);
  EXPECT_TRUE(absl::IsUnavailable(refused.outcomes[0].status));
  EXPECT_EQ(refused.cost.gemms, 0);
}

TEST(DeviceHealth, ForgetsRareFaults) {
  cuda::DeviceHealth health;
  const auto run = [&](int count, bool wrong) {
    for (int i = 0; i < count; ++i) health.NoteBatch(wrong);
  };
  run(5, true);
  run(1000, false);
  run(5, true);
  run(999, false);
  EXPECT_TRUE(health.status().ok());
  run(1, true);
  EXPECT_TRUE(absl::IsDataLoss(health.status()));
  health.Note(absl::UnavailableError("sticky"));
  EXPECT_TRUE(absl::IsUnavailable(health.status()));
}

}  // namespace
}  // namespace cans::test
