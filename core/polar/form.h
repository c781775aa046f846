// Chooses between the plain and Gram forms of the iteration, and places the restarts.
//
// A segment is a run of steps that work on R = XᵀX alone and touch the tall X once, at the end. A
// segment of one step is the plain form. Rounding errors in R grow as the square of the segment's
// gain, the product of its slopes at zero, so the gain is limited.
#pragma once

#include <span>
#include <vector>

#include "core/backend/backend.h"
#include "core/schedule/polynomial.h"

namespace cans {

// The work in each kind of product, in flops.
struct ProductCosts {
  ProductCosts(const Layout& layout, bool triangular);

  double gram;    // XᵀX
  double square;  // Of two commuting symmetric matrices.
  double apply;   // X·Q
};

// Whether joining two steps into a segment saves work.
bool GramFormPays(const Layout& layout, const BackendTraits& traits);

// Segment lengths for steps that are to end within `delta` of 1: as few segments as the precision
// allows, and among those choices the one whose largest gain is least.
std::vector<int> PlaceRestarts(std::span<const OddPolynomial> steps, double delta,
                               const Layout& layout, const BackendTraits& traits);

double Flops(std::span<const OddPolynomial> steps, std::span<const int> segments,
             const ProductCosts& costs);

}  // namespace cans
