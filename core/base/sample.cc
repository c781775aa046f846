#include "core/base/sample.h"

#include <cmath>
#include <random>

#include "core/base/element.h"
#include "core/base/status.h"

namespace cans {
namespace {

int64_t Elements(const Tensor& tensor) {
  return static_cast<int64_t>(tensor.bytes().size() / SizeOf(tensor.dtype()));
}

}  // namespace

absl::StatusOr<Tensor> GaussianTensor(DType dtype, std::vector<int64_t> shape, uint64_t seed,
                                      double deviation) {
  CANS_ASSIGN_OR_RETURN(Tensor tensor, Tensor::Allocate(dtype, std::move(shape)));
  std::mt19937_64 random(seed);
  std::normal_distribution<double> normal(0, deviation);
  for (int64_t i = 0, size = Elements(tensor); i < size; ++i)
    StoreElement(dtype, tensor.bytes().data(), i, normal(random));
  return tensor;
}

double RelativeDistance(const Tensor& actual, const Tensor& expected, int64_t stride) {
  if (actual.shape() != expected.shape()) return HUGE_VAL;
  double difference = 0;
  double size = 0;
  for (int64_t i = 0, end = Elements(expected); i < end; i += stride) {
    const double wanted = LoadElement(expected.dtype(), expected.bytes().data(), i);
    const double error = LoadElement(actual.dtype(), actual.bytes().data(), i) - wanted;
    difference += error * error;
    size += wanted * wanted;
  }
  return difference == 0 ? 0 : std::sqrt(difference / size);
}

}  // namespace cans
