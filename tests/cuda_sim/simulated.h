// A fixture that runs requests on one simulated GPU.
#pragma once

#include <gtest/gtest.h>

#include <cstdlib>

#include "core/backend/cuda/plugin.h"
#include "core/base/buffer_pool.h"
#include "core/base/shape.h"
#include "core/polar/execute.h"
#include "tests/cuda_sim/faults.h"
#include "tests/cuda_sim/simulator.h"
#include "tests/support/backend_test.h"

namespace cans::test {

inline const OrthogonalizeOptions kFastest{Budget{}, Precision::kAuto, Method::kFastest};

class Simulated : public testing::Test {
 protected:
  using AnyOptions = Request::Options;

  struct Computed {
    Tensor tensor;
    std::vector<Outcome> outcomes;
    sim::Counters cost;
  };

  Simulated() { Reopen(); }
  ~Simulated() override {
    sim::after_product = nullptr;
    for (const char* name : variables_) unsetenv(name);
  }

  void Reopen() {
    backend_ = CansCudaPlugin()->open_device({.staging_bytes = 1 << 18, .seed = ++seed_}).value();
    traits_ = backend_->info().traits;
  }

  // For the rest of the test.
  void SetVariable(const char* name, const char* value) {
    setenv(name, value, 1);
    variables_.push_back(name);
    Reopen();
  }

  Plan PlanFor(DType dtype, int64_t rows, int64_t cols, const AnyOptions& options) {
    const auto* retract = std::get_if<RetractOptions>(&options);
    return MakePlan({dtype, rows, cols, options, retract != nullptr && retract->project}, traits_,
                    cache_)
        .value();
  }

  // In place, in a buffer of the pool.
  Computed Compute(const Tensor& input, const AnyOptions& options, const Tensor* step = nullptr) {
    const MatrixStack stack = AsMatrices(input.dtype(), input.shape()).value();
    const Buffer buffer = buffers_->Acquire(stack.bytes()).value();
    std::ranges::copy(input.bytes(), buffer.get());
    const Plan plan = PlanFor(input.dtype(), stack.rows, stack.cols, options);
    Matrices all = InPlace(plan, buffer.get(), stack.count);
    if (step != nullptr) all.step = step->bytes().data();
    sim::counters = {};
    std::vector<Outcome> outcomes = Execute(OneByOne(all), *backend_, cache_);
    return {Tensor::Share(input.dtype(), input.shape(), buffer).value(), std::move(outcomes),
            sim::counters};
  }

  std::unique_ptr<Backend> backend_;
  BackendTraits traits_;  // The device's, unless the test changes them.
  ScheduleCache cache_;
  std::shared_ptr<BufferPool> buffers_ = std::make_shared<BufferPool>(0);

 private:
  std::vector<const char*> variables_;
  int seed_ = 0;
};

}  // namespace cans::test
