// Lets a caller stop work that has begun.
#pragma once

#include "absl/status/status.h"

namespace cans {

// Asked before each product or inverse, perhaps from several threads at once.
class Interrupt {
 public:
  // An error, such as kCancelled or kDeadlineExceeded, once the result is no longer wanted. It must
  // not turn OK again.
  virtual absl::Status Check() const = 0;

 protected:
  ~Interrupt() = default;
};

}  // namespace cans
