// Gives each of a circuit's matrices a buffer, and reuses a buffer once nothing reads it.
#pragma once

#include <vector>

#include "core/backend/backend.h"

namespace cans {

// Where B[0] = XᵀX is.
inline constexpr Matrix kGramMatrix = Matrix::kSquareA;

struct Placement {
  std::vector<Matrix> values;   // Of B[0], B[1], ...
  std::vector<Matrix> scratch;  // For each operation. Meaningful for an inverse.
  bool needs_spare = false;     // See Layout::spare.
};

// Requires a circuit that fits the squares: four at a time, or three below f32. All those of
// core/schedule do.
Placement Place(const Circuit& circuit, Precision precision);

}  // namespace cans
