// A CLI11 option that takes a duration, such as 500us, 2ms or 10s. A bare number is in seconds.
#pragma once

#include <CLI/App.hpp>

#include "server/settings/values.h"

namespace cans {

inline CLI::Option* AddDuration(CLI::App& app, const std::string& name, absl::Duration& value,
                                const std::string& help) {
  const auto parse = [name, &value](const std::string& text) {
    const absl::StatusOr<absl::Duration> parsed = server::ParseTime(text);
    if (!parsed.ok()) throw CLI::ValidationError(name, std::string(parsed.status().message()));
    value = *parsed;
  };
  return app.add_option_function<std::string>(name, parse, help)
      ->type_name("DURATION")
      ->default_str(absl::FormatDuration(value));
}

}  // namespace cans
