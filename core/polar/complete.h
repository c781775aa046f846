// Turns polar factors into what their plans' goals ask for: both factors, or a rotation.
#pragma once

#include "core/polar/matrices.h"

namespace cans {

// One matrix whose output is U.
struct Factored {
  Matrices matrix;
  Outcome& outcome;
};

// The lanes leave their unusual matrices to the workspaces. So the rules for these two are here:
//
// - A zero matrix gets the identity's first rows or columns.
// - An entry of H is infinite only if the true one is beyond its type, by more than rounding.
void Complete(std::span<const Factored> matrices, Backend& host);

}  // namespace cans
