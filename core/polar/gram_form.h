// Decides which polynomial steps share a circuit in the Gram form.
//
// A circuit's gain is the product of its steps' slopes at zero. Rounding errors in R = XᵀX grow as
// the square of the gain, so a new circuit must restart from X before that is too much.
#pragma once

#include <span>
#include <vector>

#include "core/schedule/cost.h"
#include "core/schedule/polynomial.h"

namespace cans {

// Cancellation in a higher degree adds too much to the error.
inline constexpr int kMaxGramDegree = 5;

// Whether joining two steps into one circuit saves work, and the precision allows it.
bool GramFormPays(Precision precision, const OperationCosts& costs);

// Circuits for steps that are to end within `delta` of 1: as few as the precision allows, and among
// those choices the one whose largest gain is least.
std::vector<Circuit> JoinSteps(std::span<const OddPolynomial> steps, double delta,
                               Precision precision, const OperationCosts& costs);

}  // namespace cans
