// The CPU engine, for Python.
#pragma once

#include <nanobind/ndarray.h>
#include <sys/types.h>

#include "client/python/extension/host.h"
#include "client/python/extension/updater.h"
#include "client/python/extension/values.h"
#include "core/base/buffer_pool.h"

namespace cans::python {

// Called with the GIL, from any thread. A forked child may destroy it, but must make another.
class Engine {
 public:
  using Input = nb::ndarray<const uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
  using Output = nb::ndarray<uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

  // Zero threads means all available cores. With `openmp`, it runs on the threads of the process's
  // OpenMP library, if one is loaded.
  Engine(Turns& turns, int threads, bool openmp);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine();

  const std::string& description() const { return state_->backend->info().description; }

  // Runs tensors of one type and shape as a batch, without the GIL. `steps` is empty, or like the
  // others. Returns a report or an error for each. Raises what a signal's handler raises meanwhile.
  nb::list Run(nb::handle options, int dtype, const std::vector<int64_t>& shape,
               const std::vector<Input>& inputs, const std::vector<Input>& steps,
               const std::vector<Output>& outputs, std::optional<double> timeout, bool main_thread);

  nb::dict GetSchedule(nb::handle request);

  // It is made at its first use, on the same kind of threads.
  Updater& updater();

 private:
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
};

}  // namespace cans::python
