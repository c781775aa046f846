// What the engine needs in order to share a process with Python's threads, signals and exit.
#pragma once

#include <nanobind/nanobind.h>

#include <atomic>
#include <chrono>
#include <mutex>
#include <optional>
#include <thread>

#include "absl/functional/function_ref.h"
#include "core/polar/interrupt.h"

namespace cans::python {

// Lets go of the GIL while it lives. If Python has begun to shut down by then, a daemon thread
// sleeps in the destructor until the process ends.
class WithoutGil {
 public:
  WithoutGil() : state_(PyEval_SaveThread()) {}
  WithoutGil(const WithoutGil&) = delete;
  WithoutGil& operator=(const WithoutGil&) = delete;
  ~WithoutGil();

 private:
  PyThreadState* const state_;
};

// Stops the work at a timeout, or when the handler of a signal raises, as it does for Ctrl-C.
class PythonInterrupt final : public Interrupt {
 public:
  // Handlers run on Python's main thread alone, so no other takes the GIL to look for them.
  PythonInterrupt(std::optional<double> timeout, bool main_thread);

  absl::Status Check() const override;

  // Then the exception is set, on the caller's thread.
  bool raised() const { return raised_; }

 private:
  using Clock = std::chrono::steady_clock;

  const Clock::time_point start_ = Clock::now();
  const std::thread::id main_thread_;
  const double timeout_;
  mutable double next_look_;
  mutable std::atomic<bool> raised_ = false;
};

// Makes calls take turns, since each uses all the cores. It does not survive a fork: make another.
class Turns {
 public:
  // Waits, unless it is interrupted, and then calls `work`. Requires that the GIL is not held.
  absl::Status Take(const Interrupt& interrupt, absl::FunctionRef<void()> work);

 private:
  std::timed_mutex mutex_;
  std::atomic<std::thread::id> holder_;
};

}  // namespace cans::python
