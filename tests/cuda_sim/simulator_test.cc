// What the CUDA backend asks of the device, as the simulator counts it; and that the simulator is
// as strict as it claims.

#include "tests/cuda_sim/simulator.h"

#include <cublas_v2.h>
#include <gtest/gtest.h>

#include <latch>

#include "core/backend/cuda/plugin.h"
#include "core/backend/cuda/stream_context.h"
#include "server/batcher.h"
#include "tests/support/jobs.h"

namespace cans {
namespace {

// Runs `count` jobs from as many clients as one batch, and returns what that took.
sim::Counters Cost(Backend& backend, int count, const OrthogonalizeOptions& options) {
  ScheduleCache cache;
  std::latch finished(count);
  sim::counters() = {};
  {
    server::Batcher batcher({.max_batch_matrices = count, .max_delay = absl::Hours(1)}, {&backend},
                            cache, {[](std::span<const Outcome>) {}, {}});
    for (int i = 0; i < count; ++i) {
      const server::JobPtr job = test::MakeJob(std::to_string(i), {33, 20}, options);
      job->done = [&](const server::JobPtr& done) {
        EXPECT_TRUE(done->status.ok() && done->report.batch_size == count);
        finished.count_down();
      };
      batcher.Submit(job);
    }
    finished.wait();
  }
  return sim::counters();
}

TEST(CudaBackend, SixtyFourRequestsCostTheCallsOfOne) {
  const auto backend = CansCudaPlugin()->open_device({}).value();
  Cost(*backend, 64, {Budget{}});
  const sim::Counters one = Cost(*backend, 1, {Budget{}});
  const sim::Counters many = Cost(*backend, 64, {Budget{}});
  EXPECT_EQ(one.gemms, 15);
  EXPECT_EQ(many.gemms, one.gemms);
  EXPECT_EQ(many.uploads, 1);
  EXPECT_EQ(many.downloads, 1);
  EXPECT_EQ(many.waits, 1) << "budget mode waits for its result alone";
  EXPECT_EQ(many.allocations, 0);
  EXPECT_EQ(Cost(*backend, 64, {}).uploads, 1);
}

TEST(CudaBackend, OneBatchUploadsWhileAnotherRuns) {
  const auto backend = CansCudaPlugin()->open_device({}).value();
  const server::JobPtr job = test::MakeJob("", {8, 8});
  const std::byte* const input = job->data.get();
  const auto upload_and = [&](const std::function<void()>& then) {
    backend->Run(
        job->plan.layout, 1,
        [&](Workspace& workspace, size_t, size_t) {
          workspace.Upload(Matrix::kTallA, {.first = {&input, 1}}, {});
          then();
        },
        [](const absl::Status& status, size_t, size_t) { FAIL() << status; });
  };
  sim::counters() = {};
  upload_and([&] { upload_and([] {}); });
  EXPECT_EQ(sim::counters().overlapped, 1);
}

class SimulatorDeathTest : public testing::Test {
 protected:
  void Gemm(int lda, int64_t c_offset, int count = 1, cudaDataType c_type = CUDA_R_32F) {
    const float one = 1;
    cublasGemmStridedBatchedEx(stream_->blas(), CUBLAS_OP_N, CUBLAS_OP_N, 8, 8, 8, &one, memory_,
                               CUDA_R_32F, lda, 64, memory_, CUDA_R_32F, 8, 64, &one,
                               memory_ + c_offset, c_type, 8, 64, count, CUBLAS_COMPUTE_32F,
                               CUBLAS_GEMM_DEFAULT);
  }

  std::unique_ptr<cuda::StreamContext> stream_ = cuda::StreamContext::Create(1024, 1024).value();
  std::byte* memory_ = stream_->Reserve(1024).value();
};

TEST_F(SimulatorDeathTest, EnforcesTheContract) {
  Gemm(8, 512, 2);
  EXPECT_DEATH(Gemm(4, 512), "leading dimension");
  EXPECT_DEATH(Gemm(8, 128), "overlap");
  EXPECT_DEATH(Gemm(8, 768, 2), "inside one allocation");
  EXPECT_DEATH(Gemm(8, 512, 1, CUDA_R_16F), "table");
  EXPECT_DEATH((cudaSetDevice(1), Gemm(8, 512)), "must be current");
  EXPECT_DEATH(sim::Launch({.gridDim = {1, 65536}, .stream = stream_->handle()}, [] {}), "limits");
  EXPECT_DEATH(*static_cast<volatile std::byte*>(memory_) = {}, "");
}

TEST_F(SimulatorDeathTest, NewMemoryIsPoisoned) {
  float value = 0;
  ASSERT_TRUE(stream_
                  ->Receive(memory_, 4,
                            [&](size_t, std::span<const std::byte> piece) {
                              std::memcpy(&value, piece.data(), 4);
                            })
                  .ok());
  EXPECT_TRUE(std::isnan(value));
}

}  // namespace
}  // namespace cans
