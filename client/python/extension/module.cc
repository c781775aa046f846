// cans_client._engine._native. Its types are in _native.pyi.

#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "client/python/extension/engine.h"
#include "core/base/shape.h"
#include "core/schedule/remez.h"

NB_MODULE(_native, module) {  // NOLINT(performance-unnecessary-value-param)
  namespace nb = nanobind;
  using cans::python::Engine;
  using cans::python::Turns;
  using cans::python::Updater;
  nb::set_leak_warnings(false);  // A daemon thread may still hold an engine at exit.
  module.attr("VERSION") = CANS_VERSION;
  module.attr("LIMITS") = std::map<std::string, int>{{"max_rank", cans::kMaxRank},
                                                     {"max_steps", cans::kMaxSteps},
                                                     {"max_degree", cans::kMaxDegree}};
  nb::class_<Turns>(module, "Turns").def(nb::init<>());
  nb::class_<Updater>(module, "Updater")
      .def("blend", &Updater::Blend)
      .def("adamw", &Updater::AdamW);
  nb::class_<Engine>(module, "Engine")
      .def(nb::init<Turns&, int, bool>(), nb::keep_alive<1, 2>())
      .def("description", &Engine::description)
      .def("run", &Engine::Run, nb::arg(), nb::arg().none(), nb::arg())
      .def("updater", &Engine::updater, nb::rv_policy::reference_internal)
      .def("schedule", &Engine::GetSchedule);
}
