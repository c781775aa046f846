// Keeps results independent of the caller's floating-point mode. Header only.
#pragma once

#include <cfenv>

namespace cans {

// While it lives, this thread rounds to nearest, keeps subnormal numbers and traps nothing. The
// mode belongs to each thread, a new thread inherits it, and trainers change it for speed. So every
// way into the engine's arithmetic makes one.
class DefaultFloatMode {
 public:
  DefaultFloatMode() {
    std::fegetenv(&callers_);
    std::fesetenv(FE_DFL_ENV);
  }
  DefaultFloatMode(const DefaultFloatMode&) = delete;
  DefaultFloatMode& operator=(const DefaultFloatMode&) = delete;
  ~DefaultFloatMode() { std::fesetenv(&callers_); }

 private:
  std::fenv_t callers_;
};

}  // namespace cans
