// The work in a circuit.
#pragma once

#include <cstdint>
#include <span>

#include "cans/types.h"

namespace cans {

// An inverse has the flops of a symmetric product, and takes this many times as long.
inline constexpr double kInverseCost = 1.25;

// What a device can do, and the flops of each kind of operation on a tall matrix there.
struct OperationCosts {
  OperationCosts() = default;
  // With `triangular`, a symmetric product computes one triangle.
  OperationCosts(int64_t rows, int64_t cols, bool triangular, bool inverts);

  double gram = 0;     // XᵀX
  double square = 0;   // A product of two commuting symmetric matrices.
  double inverse = 0;  // Zero if the device has none.
  double apply = 0;    // X·Q
};

// In flops at the rate of a product.
double Cost(std::span<const Circuit> circuits, const OperationCosts& costs);

// A CompositionKey's step_cost. It is rounded, so that similar shapes share cached compositions.
double StepCost(const OperationCosts& costs);

// The products and inverses, large or small.
int Matmuls(std::span<const Circuit> circuits);

}  // namespace cans
