// A CLI11 option that takes a duration, such as 500us, 2ms or 10s. A bare number is in seconds.
#pragma once

#include <CLI/App.hpp>

#include "absl/time/time.h"

namespace cans {

inline CLI::Option* AddDuration(CLI::App& app, const std::string& name, absl::Duration& value,
                                const std::string& help) {
  const auto parse = [name, &value](const std::string& text) {
    const bool parsed =
        absl::ParseDuration(text, &value) || absl::ParseDuration(text + "s", &value);
    if (!parsed || value < absl::ZeroDuration() || value == absl::InfiniteDuration()) {
      throw CLI::ValidationError(name, "\"" + text + "\" is not a duration such as 2ms or 10s");
    }
  };
  return app.add_option_function<std::string>(name, parse, help)
      ->type_name("DURATION")
      ->default_str(absl::FormatDuration(value));
}

}  // namespace cans
