#include "tests/cuda_sim/faults.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <fstream>

#include "tests/cuda_sim/simulator.h"

namespace cans::sim {
namespace {

bool CountDownWrongFile() {
  const char* path = std::getenv("CANS_SIM_WRONG_FILE");
  int device = 0;
  int left = 0;
  if (path == nullptr || !(std::ifstream(path) >> device >> left)) return false;
  if (device != CurrentDevice() || left == 0) return false;
  std::ofstream(path) << device << " " << left - 1;
  return true;
}

}  // namespace

void ChangeTile(const Operand& result, int64_t member, int64_t row, int64_t col,
                const std::function<double(double)>& change) {
  for (int64_t j = col; j < std::min(col + 8, result.cols); ++j) {
    for (int64_t i = row; i < std::min(row + 8, result.rows); ++i) {
      result.Set(member, i, j, change(result.Get(member, i, j)));
    }
  }
}

void SpoilProduct(const Operand& result) {
  if (after_product) after_product(result);
  if (Setting("CANS_SIM_WRONG_DEVICE", -1) == CurrentDevice() || CountDownWrongFile()) {
    ChangeTile(result, 0, 0, 0, [](double x) { return 1.5 * x; });
  }
}

void SpoilUpload(char* data, size_t bytes) {
  if (Setting("CANS_SIM_WRONG_UPLOADS", -1) != CurrentDevice()) return;
  std::memset(data + bytes / 2, 0, bytes / 2);
}

cudaError_t StickyFault() {
  const char* path = std::getenv("CANS_SIM_FAULT_FILE");
  int code = cudaSuccess;
  if (path != nullptr) std::ifstream(path) >> code;
  return static_cast<cudaError_t>(code);
}

}  // namespace cans::sim
