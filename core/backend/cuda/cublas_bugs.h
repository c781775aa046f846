// The faults in NVIDIA's release notes that give wrong products, with no error.
#pragma once

#include <string>
#include <vector>

namespace cans::cuda {

struct Precautions {
  bool concurrent_products = true;
  bool split_sums = true;
  std::vector<std::string> warnings;
};

// `version` is as cublasLtGetVersion gives it. `major` is the device's compute capability.
Precautions PrecautionsFor(size_t version, int major);

// Such as "13.1.0".
std::string VersionText(size_t version);

}  // namespace cans::cuda
