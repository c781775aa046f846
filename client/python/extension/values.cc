#include "client/python/extension/values.h"

#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

namespace cans::python {
namespace {

bool Has(nb::handle message, const char* field) {
  return nb::cast<bool>(message.attr("HasField")(field));
}

template <typename T>
T Get(nb::handle message, const char* field) {
  if constexpr (std::is_enum_v<T>) {
    return static_cast<T>(nb::cast<int>(message.attr(field)));
  } else {
    return nb::cast<T>(message.attr(field));
  }
}

template <typename T>
std::vector<T> GetList(nb::handle message, const char* field) {
  return nb::cast<std::vector<T>>(nb::list(nb::object(message.attr(field))));
}

template <typename T>
std::optional<T> GetOptional(nb::handle message, const char* field) {
  return Has(message, field) ? std::optional(Get<T>(message, field)) : std::nullopt;
}

std::optional<Interval> GetInterval(nb::handle message) {
  if (!Has(message, "interval")) return std::nullopt;
  const nb::object interval = message.attr("interval");
  return Interval{Get<double>(interval, "lower"), Get<double>(interval, "upper")};
}

Normalization GetNormalization(nb::handle message, Normalization fallback) {
  const int number = Get<int>(message, "normalization");
  return number == 0 ? fallback : static_cast<Normalization>(number - 1);
}

decltype(OrthogonalizeOptions::mode) ModeFrom(nb::handle options) {
  if (Has(options, "budget")) {
    const nb::object m = options.attr("budget");
    return Budget{
        GetOptional<int>(m, "steps"), GetOptional<double>(m, "delta").value_or(Budget().delta),
        GetList<int>(m, "degrees"),   GetNormalization(m, Budget().normalization),
        Get<double>(m, "min_norm"),   Get<double>(m, "max_gain")};
  }
  if (Has(options, "preset")) {
    const nb::object m = options.attr("preset");
    return Preset{Get<std::string>(m, "name"), GetOptional<int>(m, "steps")};
  }
  if (Has(options, "custom")) {
    const nb::object m = options.attr("custom");
    Custom custom{{},
                  GetNormalization(m, Custom().normalization),
                  GetOptional<double>(m, "safety_factor").value_or(Custom().safety_factor),
                  Get<double>(m, "min_norm")};
    for (const nb::handle step : nb::object(m.attr("steps"))) {
      custom.coefficients.push_back(GetList<double>(step, "coefficients"));
    }
    return custom;
  }
  const nb::object m = options.attr("exact");
  return Exact{GetOptional<double>(m, "tolerance"), GetInterval(m), GetOptional<int>(m, "degree")};
}

nb::dict Fields(std::initializer_list<std::pair<const char*, nb::object>> fields) {
  nb::dict result;
  for (const auto& [name, value] : fields) result[name] = value;
  return result;
}

nb::dict ToPython(const Circuit& circuit) {
  nb::list operations;
  for (const Circuit::Operation& op : circuit.operations) {
    operations.append(Fields({{"kind", nb::int_(static_cast<int>(op.kind))},
                              {"left", nb::int_(op.left)},
                              {"right", nb::int_(op.right)},
                              {"shift", nb::float_(op.shift)},
                              {"a", nb::float_(op.a)},
                              {"b", nb::float_(op.b)},
                              {"addend", nb::int_(op.addend)},
                              {"c", nb::float_(op.c)}}));
  }
  return Fields({{"operations", operations},
                 {"weight", nb::float_(circuit.weight)},
                 {"linear", nb::float_(circuit.linear)}});
}

}  // namespace

Request::Options OptionsFrom(nb::handle message) {
  if (nb::hasattr(message, "side")) return GoalOf(Get<Side>(message, "side"));
  if (!nb::hasattr(message, "precision")) return Goal::kRotation;
  const auto precision = Get<Precision>(message, "precision");
  const auto method = Get<Method>(message, "method");
  if (!nb::hasattr(message, "project"))
    return OrthogonalizeOptions{ModeFrom(message), precision, method};
  return RetractOptions{
      GetOptional<double>(message, "step_size").value_or(RetractOptions().step_size),
      Get<bool>(message, "project"), GetOptional<double>(message, "tolerance"), precision, method};
}

ScheduleQuery QueryFrom(nb::handle message) {
  return {GetInterval(message),
          GetOptional<int>(message, "steps"),
          GetOptional<double>(message, "delta"),
          GetList<int>(message, "degrees"),
          Get<Precision>(message, "precision"),
          Get<Method>(message, "method")};
}

nb::tuple ToPython(const Report& r) {
  return nb::make_tuple(r.steps, r.matmuls, r.scale,
                        nb::make_tuple(r.interval.lower, r.interval.upper), r.delta, r.tolerance,
                        r.residual, r.converged, r.unconverged_matrices, r.zero_matrices,
                        Name(r.precision), r.backend, r.batch_size, r.queue_seconds,
                        r.compute_seconds, Name(r.method), r.integer_matrices);
}

nb::dict ToPython(const Schedule& s) {
  nb::list steps;
  for (const std::vector<double>& p : s.coefficients)
    steps.append(Fields({{"coefficients", nb::cast(p)}}));
  nb::list circuits;
  for (const Circuit& circuit : s.circuits) circuits.append(ToPython(circuit));
  return Fields({{"steps", steps},
                 {"interval", Fields({{"lower", nb::float_(s.interval.lower)},
                                      {"upper", nb::float_(s.interval.upper)}})},
                 {"delta", nb::float_(s.delta)},
                 {"slope_at_zero", nb::float_(s.slope_at_zero)},
                 {"matmuls", nb::int_(s.matmuls)},
                 {"precision", nb::int_(static_cast<int>(s.precision))},
                 {"circuits", circuits},
                 {"method", nb::int_(static_cast<int>(s.method))}});
}

nb::object ToPython(const absl::Status& error) {
  return nb::module_::import_("cans_client._errors")
      .attr("from_code")(error.raw_code(), std::string(error.message()));
}

void RaiseIfError(const absl::Status& status) {
  if (status.ok()) return;
  const nb::object error = ToPython(status);
  PyErr_SetObject(error.type().ptr(), error.ptr());
  throw nb::python_error();
}

}  // namespace cans::python
