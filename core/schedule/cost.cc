#include "core/schedule/cost.h"

#include <algorithm>
#include <cmath>

#include "core/schedule/circuit.h"

namespace cans {
namespace {

double Total(std::span<const Circuit> circuits, double with_x, double product, double inverse) {
  double total = 0;
  for (const Circuit& circuit : circuits) {
    if (circuit.weight != 0) total += with_x;
    for (const Circuit::Operation& op : circuit.operations) {
      if (op.kind == OperationKind::kProduct) total += product;
      if (op.kind == OperationKind::kInverse) total += inverse;
    }
  }
  return total;
}

}  // namespace

OperationCosts::OperationCosts(int64_t rows, int64_t cols, bool triangular, bool inverts) {
  // An empty tensor is planned like any other.
  const auto m = static_cast<double>(std::max<int64_t>(rows, 1));
  const auto n = static_cast<double>(std::max<int64_t>(cols, 1));
  apply = 2 * m * n * n;
  gram = triangular ? apply / 2 : apply;
  square = (triangular ? 1 : 2) * n * n * n;
  inverse = inverts ? n * n * n : 0;
}

double Cost(std::span<const Circuit> circuits, const OperationCosts& costs) {
  return Total(circuits, costs.gram + costs.apply, costs.square, kInverseCost * costs.inverse);
}

double StepCost(const OperationCosts& costs) {
  constexpr double kLargest = 64;  // From here on, the fewest steps always win.
  const double exact = (costs.gram + costs.apply) / (kInverseCost * costs.inverse);
  return std::min(std::exp2(std::round(2 * std::log2(exact)) / 2), kLargest);
}

int Matmuls(std::span<const Circuit> circuits) {
  return static_cast<int>(Total(circuits, 2, 1, 1));
}

}  // namespace cans
