// Other implementations' iterations, by name.
#pragma once

#include "absl/status/statusor.h"
#include "cans/types.h"

namespace cans {

absl::StatusOr<Custom> ExpandPreset(const Preset& preset);

}  // namespace cans
