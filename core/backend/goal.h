// What is made of a polar factor, and the rules for that which every path shares. Header only.
#pragma once

#include "core/base/element.h"

namespace cans {

enum class Goal : char {
  kFactor,    // U alone.
  kRight,     // U and H, with A = U·H.
  kLeft,      // U and H, with A = H·U.
  kRotation,  // The nearest orthogonal matrix whose determinant is +1.
};

CANS_INLINE bool HasHermitian(Goal goal) { return goal == Goal::kRight || goal == Goal::kLeft; }
CANS_INLINE Goal GoalOf(Side side) { return side == Side::kLeft ? Goal::kLeft : Goal::kRight; }
CANS_INLINE Side SideOf(Goal goal) { return goal == Goal::kLeft ? Side::kLeft : Side::kRight; }

// If det U = −1, the nearest rotation is U·(I − 2·v·vᵀ), for H's eigenvector v of the least
// eigenvalue. That is the leading one of some M, such as H⁻¹. M is squared until it has rank one,
// and v is then M times its longest row.
struct Purification {
  // M has rank one when ‖M‖_F² is this near to its trace's square. What is left of the other
  // eigenvectors in v is then under a roundoff.
  double impurity;
  // Eigenvalues that so many squarings do not part are equal but for rounding, so any mixture of
  // their vectors is right.
  int most;
};

CANS_INLINE Purification PurificationFor(DType dtype) {
  return dtype == DType::kF64 ? Purification{2e-8, 55} : Purification{3e-4, 26};
}

}  // namespace cans
