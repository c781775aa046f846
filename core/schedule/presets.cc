#include "core/schedule/presets.h"

#include "absl/strings/escaping.h"
#include "core/base/status.h"
#include "core/schedule/query.h"

namespace cans {

absl::StatusOr<Custom> ExpandPreset(const Preset& preset) {
  if (preset.steps) CANS_RETURN_IF_ERROR(CheckSteps(*preset.steps));
  Custom custom;
  if (preset.name == "classic") {
    custom.coefficients.assign(preset.steps.value_or(30), {1.5, -0.5});
  } else if (preset.name == "muon") {
    custom.coefficients.assign(preset.steps.value_or(5), {3.4445, -4.7750, 2.0315});
  } else if (preset.name == "polar-express") {  // Amsel et al., as used in training.
    if (preset.steps.value_or(5) != 5) {
      return Invalid("the polar-express preset has 5 steps, not ", *preset.steps);
    }
    custom.coefficients = {{8.156555, -22.483293, 15.878770},
                           {4.042930, -2.808917, 0.500018},
                           {3.891668, -2.772484, 0.506065},
                           {3.285754, -2.368129, 0.464490},
                           {2.346541, -1.709783, 0.423236}};
    custom.safety_factor = 1.02;
  } else {
    return Invalid("unknown preset \"", absl::CHexEscape(preset.name.substr(0, 64)),
                   "\"; use classic, muon, polar-express or polar-switch");
  }
  return custom;
}

}  // namespace cans
