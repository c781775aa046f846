// Other implementations' iterations, by name.
#pragma once

#include "absl/status/statusor.h"
#include "cans/types.h"

namespace cans {

// The one preset that is no list of polynomials: see polar_switch.h.
inline constexpr char kPolarSwitchPreset[] = "polar-switch";

// Requires another name than that.
absl::StatusOr<Custom> ExpandPreset(const Preset& preset);

}  // namespace cans
