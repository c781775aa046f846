// cans_client._engine. Its types are in _engine.pyi.

#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "client/python/extension/engine.h"
#include "core/base/shape.h"
#include "core/schedule/remez.h"

NB_MODULE(_engine, module) {  // NOLINT(performance-unnecessary-value-param)
  namespace nb = nanobind;
  using cans::python::Engine;
  nb::set_leak_warnings(false);  // A forked child leaks its parent's engine on purpose.
  module.attr("VERSION") = CANS_VERSION;
  module.attr("MAX_RANK") = cans::kMaxRank;
  module.attr("MAX_STEPS") = cans::kMaxSteps;
  module.attr("MAX_DEGREE") = cans::kMaxDegree;
  nb::class_<Engine>(module, "Engine")
      .def(nb::init<int, bool>())
      .def("description", &Engine::description)
      .def("run", &Engine::Run, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(),
           nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().none())
      .def("schedule", &Engine::GetSchedule);
}
