// Checks a device's arithmetic before it is trusted with work.
#pragma once

#include "absl/status/status.h"
#include "core/backend/backend.h"

namespace cans {

// Runs each kind of work that a server gives `device`, and compares the results with those of the
// same plans on `reference`. Returns kDataLoss if they disagree, or if a product fails its check.
absl::Status SelfTest(Backend& device, Backend& reference);

}  // namespace cans
