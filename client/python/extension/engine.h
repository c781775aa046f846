// The CPU engine, for Python.
#pragma once

#include <nanobind/ndarray.h>

#include "client/python/extension/values.h"
#include "core/base/buffer_pool.h"

namespace cans::python {

// Called with the GIL, by one thread at a time. It does not survive a fork: make another.
class Engine {
 public:
  using Input = nb::ndarray<const uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
  using Output = nb::ndarray<uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

  // Zero threads means all available cores. With `openmp`, it runs on the threads of the process's
  // OpenMP library, if one is loaded.
  Engine(int threads, bool openmp);

  const std::string& description() const { return backend_->info().description; }

  // Runs tensors of one type and shape as a batch, without the GIL. `steps` is empty, or like the
  // others. Returns a report or an error for each. Raises what a signal's handler raises meanwhile.
  nb::list Run(nb::handle options, int dtype, const std::vector<int64_t>& shape,
               const std::vector<Input>& inputs, const std::vector<Input>& steps,
               const std::vector<Output>& outputs, std::optional<double> timeout);

  nb::dict GetSchedule(nb::handle request);

 private:
  std::unique_ptr<Backend> backend_;
  ScheduleCache cache_;
};

}  // namespace cans::python
