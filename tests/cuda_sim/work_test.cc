// What the CUDA backend asks of the device, as the simulator counts it.

#include <gmock/gmock.h>

#include <latch>
#include <thread>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cuda/cublas_bugs.h"
#include "core/polar/self_test.h"
#include "server/batcher.h"
#include "tests/cuda_sim/simulated.h"
#include "tests/support/jobs.h"

namespace cans::test {
namespace {

class Work : public Simulated {
 protected:
  // Runs `count` jobs from as many clients as one batch.
  sim::Counters CostOfJobs(int count, const OrthogonalizeOptions& options) {
    std::latch finished(count);
    sim::counters = {};
    {
      server::Batcher batcher({.max_batch_matrices = count, .max_delay = absl::Hours(1)},
                              {backend_.get()}, cache_, {[](int64_t, const Outcome&) {}});
      for (int i = 0; i < count; ++i) {
        const server::JobPtr job = MakeJob(std::to_string(i), {33, 20}, options);
        job->done = [&](const server::JobPtr& done) {
          EXPECT_TRUE(done->status.ok() && done->report.batch_size == count);
          finished.count_down();
        };
        batcher.Submit(job);
      }
      finished.wait();
    }
    return sim::counters;
  }

  double PlannedCubes(int64_t rows, int64_t cols) {
    const Plan plan = PlanFor(DType::kF32, rows, cols, kFastest);
    return Cost(std::get<FixedPlan>(plan.iteration).circuits, plan.costs) / std::pow(cols, 3);
  }

  absl::Status RunSelfTest() {
    return SelfTest(*backend_, *cpu::MakeBackend(cpu::kPortableKernels, 1, buffers_));
  }
};

TEST_F(Work, SixtyFourRequestsCostTheCallsOfOne) {
  CostOfJobs(64, {Budget{}});
  const sim::Counters one = CostOfJobs(1, {Budget{}});
  const sim::Counters many = CostOfJobs(64, {Budget{}});
  EXPECT_EQ(one.gemms, 15);
  EXPECT_EQ(many.gemms, one.gemms);
  EXPECT_EQ(many.kernels, one.kernels);
  EXPECT_EQ(many.uploads, 1);
  EXPECT_EQ(many.downloads, 1);
  EXPECT_EQ(many.waits, 1) << "budget mode waits for its result alone";
  EXPECT_EQ(many.allocations, 0);
  EXPECT_EQ(many.device_copies, 0);
  EXPECT_EQ(many.spins, 0);
}

TEST_F(Work, FastestIsPolarSwitchInF16FromTuringOn) {
  for (const char* major : {"7", "9"}) {
    SetVariable("CANS_SIM_MAJOR", major);
    const Computed run = Compute(ToTensor(Gaussian(512, 128, 1), DType::kF32), kFastest);
    EXPECT_EQ(run.outcomes[0].method, Method::kPolarSwitch);
    EXPECT_EQ(run.outcomes[0].precision, Precision::kF16);
    EXPECT_EQ(run.cost.flops, 52 * 128 * 128 * 128);
    EXPECT_EQ(run.cost.gemms, 14);
  }
}

TEST_F(Work, ABlockCountsOnlyTheTermsOfOneCall) {
  const auto block = [&](int64_t rows, int64_t cols, Precision precision) {
    return PlanFor(DType::kF32, rows, cols, OrthogonalizeOptions{Budget{}, precision})
        .layout.gram_block;
  };
  EXPECT_EQ(block(8192, 1024, Precision::kBF16), 256);
  EXPECT_EQ(block(1 << 20, 512, Precision::kBF16), 0);
  EXPECT_EQ(block(8192, 1024, Precision::kF32), 0);
  EXPECT_EQ(block(4096, 4096, Precision::kF32), 1024);
}

TEST_F(Work, LargeMatricesArePlannedWithBlockTriangles) {
  EXPECT_EQ(PlannedCubes(2048, 2048), 19);
  EXPECT_EQ(PlannedCubes(8192, 2048), 38.5);
  EXPECT_EQ(PlannedCubes(8192, 1024), 2 * (10 + 16) + 20) << "in the long product alone";
  EXPECT_EQ(PlannedCubes(1024, 1024), 28);
}

TEST_F(Work, ReportedFlopsAreThoseOfTheCalls) {
  const AnyOptions requests[] = {kFastest, OrthogonalizeOptions{Budget{}, Precision::kF32},
                                 OrthogonalizeOptions{}, RetractOptions{}};
  for (const auto& [rows, cols] : {std::pair{1, 1}, {33, 20}, {41, 150}, {9001, 11}}) {
    const Tensor input = ToTensor(Gaussian(rows, cols, 1), DType::kF32);
    for (const AnyOptions& options : requests) {
      traits_.min_block_work = 0;
      const Computed whole = Compute(input, options);
      traits_.min_block_work = 1;
      const Computed blocks = Compute(input, options);
      EXPECT_DOUBLE_EQ(whole.outcomes[0].flops, whole.cost.flops);
      EXPECT_DOUBLE_EQ(blocks.outcomes[0].flops, blocks.cost.flops);
      EXPECT_EQ(blocks.cost.flops<whole.cost.flops, cols> 8);
      const bool low = whole.outcomes[0].precision == Precision::kF16;
      EXPECT_LT(Distance(ToDense(blocks.tensor), ToDense(whole.tensor)),
                (low ? 0.05 : 1e-3) * Norm(ToDense(whole.tensor)));
    }
  }
}

TEST_F(Work, ExactModeAndRetractionTakeTheGramForm) {
  const Tensor input = ToTensor(WithSpectrum(640, 32, Graded(32, 100), 1), DType::kF64);
  for (const AnyOptions& options : {AnyOptions(OrthogonalizeOptions{}), {RetractOptions{}}}) {
    const Computed run = Compute(input, options);
    const double plain_step = 4 * 640 * 32 * 32;
    EXPECT_LT(run.cost.flops, 0.75 * plain_step * run.outcomes[0].steps);
    EXPECT_LT(OrthogonalityError(ToDense(run.tensor)), 1e-13);
  }
}

TEST_F(Work, ALongSumOfAlikeTermsInF16KeepsThePromise) {
  const Computed run = Compute(ToTensor(Constant(1 << 20, 2, 0.7), DType::kF32), kFastest);
  EXPECT_EQ(run.outcomes[0].failed_checks, 0);
  EXPECT_NEAR(Norm(ToDense(run.tensor)), 1, 0.1);
}

TEST_F(Work, LargeBuffersSkipTheStaging) {
  const Tensor input = Stack({Gaussian(9000, 8, 1), Gaussian(9000, 8, 2)}, DType::kF64);
  buffers_->PinWith([&](std::byte* data, size_t bytes) { return backend_->Pin(data, bytes); });
  const Computed direct = Compute(input, kFastest);
  EXPECT_EQ(direct.cost.uploads, 1);
  EXPECT_LT(direct.cost.staged_bytes, 1000) << "the states alone";

  SetVariable("CANS_SIM_NO_PINNING", "1");
  const Computed staged = Compute(input, kFastest);
  EXPECT_GT(staged.cost.staged_bytes, 2 * input.bytes().size());
  EXPECT_TRUE(std::ranges::equal(direct.tensor.bytes(), staged.tensor.bytes()));
}

TEST_F(Work, ABatchMayMixPinnedAndOrdinaryBuffers) {
  buffers_->PinWith([&](std::byte* data, size_t bytes) { return backend_->Pin(data, bytes); });
  const Buffer pinned = buffers_->Acquire(1 << 20).value();
  const size_t each = sizeof(double) * 12 * 5;
  std::vector<std::byte> ordinary(2 * each);
  std::byte* const places[] = {ordinary.data(), pinned.get(), pinned.get() + each, &ordinary[each],
                               pinned.get() + 3 * each};
  const Plan plan = PlanFor(DType::kF64, 12, 5, OrthogonalizeOptions{});
  std::vector<Matrices> batch;
  for (std::byte* place : places) {
    const Tensor input = ToTensor(Gaussian(12, 5, batch.size()), DType::kF64);
    std::ranges::copy(input.bytes(), place);
    batch.push_back(InPlace(plan, place));
  }
  sim::counters = {};
  Execute(batch, *backend_, cache_);
  EXPECT_EQ(sim::counters.uploads, 4);
  for (size_t i = 0; i < batch.size(); ++i) {
    Dense result = Constant(12, 5, 0);
    std::memcpy(result.values.data(), places[i], each);
    EXPECT_LT(Distance(result, Polar(Gaussian(12, 5, i))), 1e-12);
  }
}

TEST_F(Work, ReductionsOfOneMatrixFillALargeDevice) {
  SetVariable("CANS_SIM_PROCESSORS", "16");
  const Dense a = Gaussian(1 << 18, 8, 1);
  const Tensor input = ToTensor(a, DType::kF64);
  const std::byte* const source = input.bytes().data();
  backend_->Run(
      {{PlanFor(DType::kF64, a.rows, a.cols, OrthogonalizeOptions{}).layout, 1}},
      [&](Workspace& workspace, size_t, size_t) {
        workspace.Upload(Matrix::kTallA, {.first = {&source, 1}}, {Scaling::Rule::kFrobenius});
        EXPECT_NEAR(workspace.Read().value()[0].divisor, Norm(a), 1e-13 * Norm(a));
        sim::counters = {};
        workspace.RefineDiagonal(Matrix::kTallA, Matrix::kSquareA);
        EXPECT_GE(sim::counters.widest_launch, 8 * 1024) << "many threads for each column";
      },
      [](const absl::Status& status, size_t, size_t) { FAIL() << status; });
}

TEST_F(Work, OneBatchUploadsWhileAnotherRuns) {
  const server::JobPtr job = MakeJob("", {8, 8});
  const std::byte* const input = job->data.get();
  const auto upload_and = [&](const std::function<void()>& then) {
    backend_->Run(
        {{job->plan.layout, 1}},
        [&](Workspace& workspace, size_t, size_t) {
          workspace.Upload(Matrix::kTallA, {.first = {&input, 1}}, {});
          then();
        },
        [](const absl::Status& status, size_t, size_t) { FAIL() << status; });
  };
  sim::counters = {};
  upload_and([&] { std::jthread([&] { upload_and([] {}); }).join(); });
  EXPECT_EQ(sim::counters.overlapped, 1);
}

TEST_F(Work, AMatrixThatFitsTheDeviceRunsWhateverTheOtherStreamHolds) {
  const auto run = [&](
                       int64_t rows, const std::function<void()>& meanwhile = [] {}) {
    absl::Status status;
    backend_->Run(
        {{PlanFor(DType::kF32, rows, 64, kFastest).layout, 1}},
        [&](Workspace&, size_t, size_t) { meanwhile(); },
        [&](const absl::Status& failure, size_t, size_t) { status = failure; });
    return status;
  };
  const auto beside = [&](int64_t rows) { EXPECT_TRUE(run(rows).ok()) << rows; };
  SetVariable("CANS_SIM_MEMORY", "1073741824");
  ASSERT_TRUE(run(8, [&] { std::jthread(beside, 4096).join(); }).ok());
  const size_t held = backend_->DeviceBytesInUse();
  // Another process takes the rest, and leaves the two streams their cuBLAS workspaces.
  setenv("CANS_SIM_MEMORY", std::to_string(held + (64 << 20)).c_str(), 1);
  beside(4096);

  EXPECT_THAT(run(1 << 24).message(), testing::HasSubstr("a batch may use"));
  EXPECT_GT(backend_->DeviceBytesInUse(), 0) << "a hopeless matrix frees nothing";
  EXPECT_THAT(run(1 << 16).message(), testing::HasSubstr("out of memory"));

  std::jthread other;
  ASSERT_TRUE(run(4096, [&] { other = std::jthread(beside, 4096); }).ok());
}

TEST_F(Work, TheBatchSizeFollowsTheMemoryAndItsWorstCaseFits) {
  const size_t small = backend_->info().batch_bytes;
  const Tensor input =
      GaussianTensor(DType::kBF16, {static_cast<int64_t>(small / 8192), 64, 64}, 1).value();
  EXPECT_EQ(Compute(input, OrthogonalizeOptions{Budget{.steps = 1}, Precision::kF64}).cost.gemms,
            3);
  SetVariable("CANS_SIM_MEMORY", "85899345920");
  EXPECT_GT(backend_->info().batch_bytes, 75 * small);
}

TEST_F(Work, AFaultyCublasGetsOneStreamAndWholeSums) {
  const Tensor input = ToTensor(Gaussian(16, 16, 1), DType::kF32);
  SetVariable("CANS_SIM_MAJOR", "10");
  EXPECT_EQ(backend_->info().concurrency, 2);
  EXPECT_EQ(Compute(input, kFastest).cost.split_gemms, 14);
  SetVariable("CANS_SIM_CUBLAS", "130100");
  EXPECT_EQ(backend_->info().concurrency, 1);
  EXPECT_EQ(Compute(input, kFastest).cost.split_gemms, 0);

  const auto warnings = [](size_t version, int major) {
    return cuda::PrecautionsFor(version, major).warnings.size();
  };
  EXPECT_EQ(std::vector({warnings(130100, 8), warnings(130100, 9), warnings(130100, 11),
                         warnings(130100, 12), warnings(130300, 10), warnings(130800, 10)}),
            std::vector<size_t>({0, 1, 2, 0, 1, 0}));
}

// A fault that only one kind of work shows.
TEST_F(Work, TheSelfTestReachesEachKindOfProduct) {
  using Result = sim::Operand;
  const std::pair<const char*, std::function<bool(const Result&)>> kinds[] = {
      {"in bf16", [](const Result& d) { return d.dtype == DType::kBF16; }},
      {"in f16", [](const Result& d) { return d.dtype == DType::kF16; }},
      {"in f64", [](const Result& d) { return d.dtype == DType::kF64; }},
      {"a long sum", [](const Result& d) { return d.rows * d.cols == 64; }},
      {"block triangles", [](const Result& d) { return d.ld > d.rows; }},
      {"full batches", [](const Result& d) { return d.rows == 128; }}};
  for (const auto& [name, shows] : kinds) {
    Reopen();
    sim::after_product = [&, &faulty = shows](const Result& d) {
      if (faulty(d)) sim::ChangeTile(d, d.count - 1, 0, 0, [](double x) { return 2 * x; });
    };
    const absl::Status status = RunSelfTest();
    EXPECT_TRUE(absl::IsDataLoss(status) && status.message().find(name) != std::string::npos)
        << name << ": " << status;
  }
}

}  // namespace
}  // namespace cans::test
