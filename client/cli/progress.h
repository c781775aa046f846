// A progress bar on standard error, drawn only on a terminal, and only once the work has proved
// long.
#pragma once

#include <string>

#include "absl/time/clock.h"

namespace cans::cli {

class ProgressBar {
 public:
  ProgressBar() = default;
  ProgressBar(const ProgressBar&) = delete;
  // Erases the bar.
  ~ProgressBar();

  void Show(double fraction, const std::string& detail);

 private:
  const absl::Time start_ = absl::Now();
  absl::Time next_ = start_ + absl::Milliseconds(500);
  bool drawn_ = false;
};

}  // namespace cans::cli
