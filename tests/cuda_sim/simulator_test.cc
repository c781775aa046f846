// That the simulator is as strict as it claims.

#include "tests/cuda_sim/simulator.h"

#include <gtest/gtest.h>

#include <cmath>
#include <cstring>

#include "core/backend/cuda/stream_context.h"

namespace cans {
namespace {

class SimulatorDeathTest : public testing::Test {
 protected:
  // Squares an 8 × 8 matrix at the start of the memory.
  void Gemm(int64_t ld, int64_t out_offset, int count = 1, DType out_type = DType::kF32,
            int64_t addend_offset = 0) {
    const cuda::DeviceMatrices a{memory_, DType::kF32, 8, 8, 1, ld, 64};
    const cuda::DeviceMatrices addend{memory_ + addend_offset, out_type, 8, 8, 1, 8, 64};
    const cuda::DeviceMatrices out{memory_ + out_offset, out_type, 8, 8, 1, 8, 64};
    EXPECT_TRUE(
        stream_->blas()
            .Multiply({stream_->handle(), count}, Precision::kF32, {a, a, addend, out, 1, 1})
            .ok());
  }

  std::unique_ptr<cuda::StreamContext> stream_ =
      cuda::StreamContext::Create(1024, 1024, true).value();
  std::byte* memory_ = stream_->Reserve(1024).value();
};

TEST_F(SimulatorDeathTest, EnforcesTheContract) {
  Gemm(8, 512, 2);
  EXPECT_DEATH(Gemm(4, 512), "leading dimension");
  EXPECT_DEATH(Gemm(8, 128), "overlap");
  EXPECT_DEATH(Gemm(8, 768, 2), "inside one allocation");
  EXPECT_DEATH(Gemm(8, 512, 1, DType::kF16), "table");
  EXPECT_DEATH(Gemm(8, 516), "alignment");
  EXPECT_DEATH(Gemm(8, 512, 1, DType::kF32, 528), "C must be D");
  EXPECT_DEATH((cudaSetDevice(1), Gemm(8, 512)), "must be current");
  EXPECT_DEATH(sim::Launch({.gridDim = {1, 65536}, .stream = stream_->handle()}, [] {}), "limits");
  EXPECT_DEATH(*static_cast<volatile std::byte*>(memory_) = {}, "");
}

TEST_F(SimulatorDeathTest, EnforcesTheRulesOfDescriptorsAndPinning) {
  cublasLtMatrixLayoutOpaque_t layout = {};
  const int64_t wide = 2;
  const auto set = [&](cublasLtMatrixLayoutAttribute_t attribute) {
    cublasLtMatrixLayoutSetAttribute(&layout, attribute, &wide, sizeof(wide));
  };
  EXPECT_DEATH(set(CUBLASLT_MATRIX_LAYOUT_STRIDED_BATCH_OFFSET), "initialized");
  cublasLtMatrixLayoutInit(&layout, CUDA_R_32F, 8, 8, 8);
  EXPECT_DEATH(set(CUBLASLT_MATRIX_LAYOUT_BATCH_COUNT), "documented type");

  EXPECT_DEATH(cudaHostRegister(&layout, 8, cudaHostRegisterPortable), "whole pages");
  EXPECT_DEATH(cudaHostUnregister(&layout), "only a pinned range");
  EXPECT_DEATH(cudaMemcpyAsync(memory_, &layout, 8, cudaMemcpyHostToDevice, stream_->handle()),
               "needs pinned memory");
  EXPECT_DEATH(cudaMemsetAsync(memory_, 0, 1025, stream_->handle()), "inside one allocation");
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
