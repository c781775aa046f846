// Seeded inputs and a way to compare results, for the self-test and the load tester.
#pragma once

#include "cans/tensor.h"

namespace cans {

absl::StatusOr<Tensor> GaussianTensor(DType dtype, std::vector<int64_t> shape, uint64_t seed,
                                      double deviation = 1);

// ‖actual − expected‖_F / ‖expected‖_F over every `stride`th element. Infinite if the shapes
// differ.
double RelativeDistance(const Tensor& actual, const Tensor& expected, int64_t stride = 1);

}  // namespace cans
