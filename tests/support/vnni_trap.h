// Lets a CPU without VNNI run the kernels that were compiled for it.
#pragma once

#include <csignal>
#include <cstdint>

namespace cans::test {

// While it lives, each `vpdpwssd` on registers that the CPU refuses is done by a signal handler, as
// Intel's manual defines it. For x86-64 alone.
class VnniTrap {
 public:
  VnniTrap();
  ~VnniTrap();
  VnniTrap(const VnniTrap&) = delete;
  VnniTrap& operator=(const VnniTrap&) = delete;

  static int64_t count();  // Of the instructions that it has done.

 private:
  struct sigaction before_ = {};
};

}  // namespace cans::test
