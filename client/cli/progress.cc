#include "client/cli/progress.h"

#include <unistd.h>

#include <algorithm>

#include "absl/strings/str_format.h"

namespace cans::cli {

ProgressBar::~ProgressBar() {
  if (drawn_) absl::FPrintF(stderr, "\r\033[K");
}

void ProgressBar::Show(double fraction, const std::string& detail) {
  constexpr int kWidth = 24;
  const absl::Time now = absl::Now();
  if (now < next_ || isatty(STDERR_FILENO) == 0) return;
  next_ = now + absl::Milliseconds(100);
  drawn_ = true;
  const std::string bar(static_cast<size_t>(std::clamp(fraction, 0.0, 1.0) * kWidth), '#');
  absl::FPrintF(stderr, "\r[%-*s] %5.1fs  %.42s\033[K", kWidth, bar,
                absl::ToDoubleSeconds(now - start_), detail);
}

}  // namespace cans::cli
