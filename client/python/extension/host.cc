#include "client/python/extension/host.h"

#include <cmath>

#include "absl/cleanup/cleanup.h"
#include "core/base/status.h"

namespace cans::python {
namespace {

// Between looks for a signal. Each takes the GIL, which another thread may hold for 5 ms.
constexpr double kSignalSeconds = 0.1;
constexpr auto kTurnPoll = std::chrono::milliseconds(5);

}  // namespace

WithoutGil::~WithoutGil() {
  try {
    PyEval_RestoreThread(state_);
  } catch (...) {
    // Before 3.14, Python ends the thread by unwinding it, which aborts in any destructor.
    while (true) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

PythonInterrupt::PythonInterrupt(std::optional<double> timeout, bool main_thread)
    : main_thread_(main_thread ? std::this_thread::get_id() : std::thread::id()),
      timeout_(timeout.value_or(HUGE_VAL)),
      next_look_(kSignalSeconds) {}

absl::Status PythonInterrupt::Check() const {
  const double elapsed = std::chrono::duration<double>(Clock::now() - start_).count();
  if (std::this_thread::get_id() == main_thread_ && !raised_ && elapsed > next_look_) {
    next_look_ = elapsed + kSignalSeconds;
    const nanobind::gil_scoped_acquire gil;
    raised_ = PyErr_CheckSignals() != 0;
  }
  if (raised_) return absl::CancelledError("interrupted");
  return elapsed < timeout_ ? absl::OkStatus() : absl::DeadlineExceededError("the timeout passed");
}

absl::Status Turns::Take(const Interrupt& interrupt, absl::FunctionRef<void()> work) {
  if (holder_ == std::this_thread::get_id()) {
    return absl::FailedPreconditionError("a signal handler called the engine while it was running");
  }
  std::unique_lock lock(mutex_, std::defer_lock);
  do {
    CANS_RETURN_IF_ERROR(interrupt.Check());
  } while (!lock.try_lock_for(kTurnPoll));
  holder_ = std::this_thread::get_id();
  const absl::Cleanup leave = [this] { holder_ = std::thread::id(); };
  work();
  return absl::OkStatus();
}

}  // namespace cans::python
