// The CPU engine, for Python.
#pragma once

#include <nanobind/ndarray.h>
#include <sys/types.h>

#include <map>

#include "client/python/extension/host.h"
#include "client/python/extension/updater.h"
#include "client/python/extension/values.h"
#include "core/base/buffer_pool.h"
#include "core/base/shape.h"
#include "core/polar/run_tensor.h"

namespace cans::python {

// Called with the GIL, from any thread. A forked child may destroy it, but must make another.
class Engine {
 public:
  // Zero threads means all available cores. With `openmp`, it runs on the threads of the process's
  // OpenMP library, if one is loaded.
  Engine(Turns& turns, int threads, bool openmp);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine();

  const std::string& description() const { return state_->backend->info().description; }

  // Options, a type and a shape. Then the input, the step or None, the output, and H or None. Each
  // of those is an array of bytes, or an address for which the caller vouches.
  using Tensor = std::tuple<nb::object, int, std::vector<int64_t>, nb::object, nb::object,
                            nb::object, nb::object>;

  // Runs them without the GIL, and returns a report or an error for each. Raises what a signal's
  // handler raises meanwhile.
  nb::list Run(const std::vector<Tensor>& tensors, std::optional<double> timeout, bool main_thread);

  nb::dict GetSchedule(nb::handle request);

  // It is made at its first use, on the same kind of threads.
  Updater& updater();

 private:
  absl::StatusOr<std::shared_ptr<const Plan>> PlanFor(nb::handle options, DType dtype,
                                                      const MatrixStack& stack, bool has_step);

  struct State {
    std::unique_ptr<Backend> backend;
    ScheduleCache cache;
    std::optional<Updater> updater;
  };

  Turns& turns_;
  const pid_t process_;
  const int threads_;
  const cpu::ThreadPool::Team team_;
  std::unique_ptr<State> state_;
  // Guarded by the GIL. It holds the options, which nobody may change, so that no id is used again.
  std::map<std::tuple<PyObject*, DType, int64_t, int64_t, bool>,
           std::pair<nb::object, std::shared_ptr<const Plan>>>
      plans_;
};

}  // namespace cans::python
