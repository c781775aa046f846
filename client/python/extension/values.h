// Python's request messages as C++ values, and C++ results as Python's.
//
// The messages are read through their attributes, so that the extension needs no Protobuf. Python
// has already checked their enumerations.
#pragma once

#include <nanobind/nanobind.h>

#include "core/polar/plan.h"

namespace cans::python {

namespace nb = nanobind;

// Takes the options of any operation in a JobHeader.
Request::Options OptionsFrom(nb::handle message);
// Takes a GetScheduleRequest.
ScheduleQuery QueryFrom(nb::handle message);

// A tuple of the fields of cans_client.Report, in order.
nb::tuple ToPython(const Report& report);
// A dict of the fields of a GetScheduleResponse.
nb::dict ToPython(const Schedule& schedule);
// The cans_client error of that code.
nb::object ToPython(const absl::Status& error);

// Throws that error, unless the status is OK.
void RaiseIfError(const absl::Status& status);

}  // namespace cans::python
