// A fixture that runs a test on every backend: each instruction set that this CPU has, the emulated
// wide kernels, the CUDA simulator with sums that round and that truncate, and a real GPU. It
// skips, saying why, the ones that are absent.
#pragma once

#include <gtest/gtest.h>

#include "core/polar/run_tensor.h"
#include "tests/support/reference.h"

namespace cans::test {

// Each matrix by itself, so that it gets an outcome of its own.
inline std::vector<Matrices> OneByOne(const Matrices& stack) {
  std::vector<Matrices> each;
  each.reserve(stack.count);
  for (int64_t i = 0; i < stack.count; ++i) each.push_back(stack.Part(i, 1));
  return each;
}

inline Matrices InPlace(const Plan& plan, std::byte* data, int64_t count = 1) {
  return {&plan, count, data, data};
}

class BackendTest : public testing::TestWithParam<std::string> {
 protected:
  void SetUp() override;

  absl::StatusOr<Result> Try(const Tensor& input, const OrthogonalizeOptions& options = {}) {
    return RunTensor(input, nullptr, options, *backend_, cache_, *buffers_);
  }
  absl::StatusOr<Result> TryRetract(const Tensor& point, const Tensor* step,
                                    const RetractOptions& options = {}) {
    return RunTensor(point, step, options, *backend_, cache_, *buffers_);
  }
  Result Run(const Tensor& input, const OrthogonalizeOptions& options = {}) {
    return Try(input, options).value();
  }
  bool Supports(Precision precision) const { return backend_->info().traits.Speed(precision) > 0; }

  ScheduleCache cache_;
  std::shared_ptr<BufferPool> buffers_ = std::make_shared<BufferPool>(size_t{1} << 28);
  std::unique_ptr<Backend> backend_;
};

#define CANS_ON(Suite, ...)                                          \
  INSTANTIATE_TEST_SUITE_P(All, Suite, testing::Values(__VA_ARGS__), \
                           [](const auto& each) { return each.param; })
#define CANS_CPUS "avx512_bf16", "avx512", "avx2", "neon", "portable", "emulated"
#define CANS_ON_EVERY_CPU(Suite) CANS_ON(Suite, CANS_CPUS)
#define CANS_ON_EVERY_BACKEND(Suite) \
  CANS_ON(Suite, CANS_CPUS, "cuda_sim", "cuda_truncating", "cuda_gpu")

}  // namespace cans::test
