// Stands in for the two CUB reductions that the backend uses.
#pragma once

#include <limits>

#include "tests/cuda_sim/simulator.h"

namespace cub {

template <bool kMax>
cudaError_t SimulatedReduce(void* scratch, size_t& scratch_bytes, const double* in, double* out,
                            int64_t segments, const int* begins, const int* ends,
                            cudaStream_t stream) {
  const auto lock = cans::sim::Lock();
  cans::sim::RequireDeviceRange(scratch, scratch_bytes);
  cans::sim::RequireDeviceRange(out, segments * sizeof(double));
  cans::sim::RequireDeviceRange(begins, segments * sizeof(int));
  cans::sim::RequireDeviceRange(ends, segments * sizeof(int));
  return cans::sim::Enqueue(stream, [=] {
    for (int64_t s = 0; s < segments; ++s) {
      cans::sim::RequireDeviceRange(in + begins[s], (ends[s] - begins[s]) * sizeof(double));
      double total = kMax ? std::numeric_limits<double>::lowest() : 0;
      for (int i = begins[s]; i < ends[s]; ++i)
        total = kMax ? std::max(total, in[i]) : total + in[i];
      out[s] = total;
    }
  });
}

struct DeviceSegmentedReduce {
  static constexpr auto Sum = SimulatedReduce<false>;
  static constexpr auto Max = SimulatedReduce<true>;
};

}  // namespace cub
