// Matrices that are built to strain a step in integers: its scales, its exact sums and its wrap.
#pragma once

#include "tests/support/reference.h"

namespace cans::test {

// Each column stands twice, far apart. Rounding the step's factor then errs alike in both places,
// and from about 1,700 columns on, that is more than the promise has room for.
Dense DistantTwins(int64_t side, uint64_t seed);

// The same for the same number. It has an entry that is not zero, and every entry fits f16.
Dense StrainingMatrix(uint64_t number);

}  // namespace cans::test
