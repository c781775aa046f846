#include "client/cli/print.h"

#include <cmath>
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"

namespace cans::cli {
namespace {

using Json = nlohmann::ordered_json;

std::string Harmless(absl::string_view text) {
  std::string shown;
  for (size_t i = 0; i < text.size(); ++i) {
    const auto byte = static_cast<unsigned char>(text[i]);
    const auto following = static_cast<unsigned char>(i + 1 < text.size() ? text[i + 1] : 0);
    if (byte == 0xc2 && following >= 0x80 && following < 0xa0) {  // The second set of controls.
      absl::StrAppendFormat(&shown, "\\u%04x", following);
      ++i;
    } else if (byte < 0x20 || byte == 0x7f) {
      absl::StrAppendFormat(&shown, "\\x%02x", byte);
    } else {
      shown += text[i];
    }
  }
  return shown;
}

void Print(const Json& json) {
  absl::PrintF("%s\n", json.dump(2, ' ', false, Json::error_handler_t::replace));
}

Json OrNull(std::optional<double> value) { return value ? Json(*value) : Json(); }

Json ToJson(const TensorReport& tensor) {
  const Report& r = tensor.report;
  return {{"name", tensor.name},
          {"dtype", Name(tensor.dtype)},
          {"shape", tensor.shape},
          {"steps", r.steps},
          {"matmuls", r.matmuls},
          {"scale", r.scale},
          {"interval", {r.interval.lower, r.interval.upper}},
          {"delta", OrNull(r.delta)},
          {"tolerance", OrNull(r.tolerance)},
          {"residual", OrNull(r.residual)},
          {"converged", r.converged},
          {"unconverged_matrices", r.unconverged_matrices},
          {"zero_matrices", r.zero_matrices},
          {"precision", Name(r.precision)},
          {"backend", r.backend},
          {"batch_size", r.batch_size},
          {"queue_seconds", r.queue_seconds},
          {"compute_seconds", r.compute_seconds},
          {"method", Name(r.method)},
          {"integer_matrices", r.integer_matrices}};
}

Json ToJson(const Circuit& circuit) {
  constexpr const char* kKinds[] = {"product", "inverse", "copy"};
  Json operations = Json::array();
  for (const Circuit::Operation& op : circuit.operations) {
    const auto kind = static_cast<size_t>(op.kind);
    operations.push_back({{"kind", kind < std::size(kKinds) ? kKinds[kind] : "unknown"},
                          {"left", op.left},
                          {"right", op.right},
                          {"shift", op.shift},
                          {"a", op.a},
                          {"b", op.b},
                          {"addend", op.addend},
                          {"c", op.c}});
  }
  return {{"operations", operations}, {"weight", circuit.weight}, {"linear", circuit.linear}};
}

void PrintCircuit(const Circuit& circuit) {
  using Kind = Circuit::Operation::Kind;
  const auto term = [](double factor, const std::string& matrix) {
    return factor == 0
               ? ""
               : absl::StrFormat(" %c %.16g %s", factor < 0 ? '-' : '+', std::abs(factor), matrix);
  };
  absl::PrintF("  B0 = X'X\n");
  int last = 0;
  for (const Circuit::Operation& op : circuit.operations) {
    std::string value = absl::StrCat("B", op.left);
    if (op.kind == Kind::kProduct) absl::StrAppend(&value, " B", op.right);
    if (op.kind == Kind::kInverse)
      value = absl::StrCat("inverse(", value, term(op.shift, "I"), ")");
    absl::PrintF("  B%d = %.16g %s%s%s\n", ++last, op.a, value,
                 term(op.b, absl::StrCat("B", op.addend)), term(op.c, "I"));
  }
  absl::PrintF("  X = %.16g X B%d%s\n", circuit.weight, last, term(circuit.linear, "X"));
}

std::string Verdict(const Report& r) {
  std::string text;
  if (r.delta) {
    text = absl::StrFormat("singular values above %.3g are now within %g of 1",
                           r.interval.lower * r.scale, *r.delta);
  } else if (r.residual) {
    text = absl::StrFormat("residual %.2g, tolerance %.2g", *r.residual, r.tolerance.value_or(0));
  } else {
    text = r.tolerance ? absl::StrFormat("within tolerance %.2g", *r.tolerance)
                       : absl::StrFormat("scale %.4g", r.scale);
  }
  if (r.integer_matrices > 0)
    absl::StrAppendFormat(&text, "; in 16-bit integers: %d", r.integer_matrices);
  if (r.zero_matrices > 0) absl::StrAppendFormat(&text, "; zero matrices: %d", r.zero_matrices);
  if (!r.converged) absl::StrAppendFormat(&text, "; NOT CONVERGED: %d", r.unconverged_matrices);
  return text;
}

Json ToJson(const ServerInfo::Load& load) {
  return {{"open_streams", load.open_streams},
          {"waiting_jobs", load.waiting_jobs},
          {"memory_reserved_bytes", load.memory_reserved_bytes},
          {"memory_resident_bytes", load.memory_resident_bytes},
          {"devices_busy", load.devices_busy}};
}

void PrintLoad(const ServerInfo::Load& load, const ServerInfo::Limits& limits) {
  const auto percent = [](std::string* out, double share) {
    absl::StrAppendFormat(out, "%.0f%%", 100 * share);
  };
  absl::PrintF(
      "load:\n"
      "  open streams             %d of %d\n"
      "  waiting jobs             %d\n"
      "  memory                   jobs hold %d MiB of %d; the process has %d\n"
      "  devices busy             %s of the last few seconds\n",
      load.open_streams, limits.max_streams, load.waiting_jobs, load.memory_reserved_bytes >> 20,
      limits.memory_budget_bytes >> 20, load.memory_resident_bytes >> 20,
      absl::StrJoin(load.devices_busy, ", ", percent));
}

}  // namespace

void PrintError(absl::string_view message) {
  absl::FPrintF(stderr, "cans: %s\n", Harmless(message));
}

void PrintTransform(const std::vector<TensorReport>& reports, size_t passed_through,
                    const std::string& output, bool as_json) {
  if (as_json) {
    Json json = {{"output", output}, {"converged", true}, {"passed_through", passed_through}};
    for (const TensorReport& tensor : reports) {
      json["tensors"].push_back(ToJson(tensor));
      if (!tensor.report.converged) json["converged"] = false;
    }
    return Print(json);
  }
  for (const auto& [name, dtype, shape, r] : reports) {
    absl::PrintF("%s: %s %s\n  %d steps, %d products in %s on %s, %.1f ms (%s)\n  %s\n",
                 Harmless(name), Name(dtype), absl::StrJoin(shape, " x "), r.steps, r.matmuls,
                 Name(r.precision), r.backend, r.compute_seconds * 1e3, Name(r.method), Verdict(r));
  }
  if (passed_through > 0)
    absl::PrintF("copied unchanged (not floating-point matrices): %d\n", passed_through);
  absl::PrintF("wrote %s\n", Harmless(output));
}

void PrintSchedule(const Schedule& s, bool as_json) {
  if (as_json) {
    Json circuits = Json::array();
    for (const Circuit& circuit : s.circuits) circuits.push_back(ToJson(circuit));
    return Print({{"coefficients", s.coefficients},
                  {"interval", {s.interval.lower, s.interval.upper}},
                  {"delta", s.delta},
                  {"slope_at_zero", s.slope_at_zero},
                  {"matmuls", s.matmuls},
                  {"precision", Name(s.precision)},
                  {"method", Name(s.method)},
                  {"circuits", circuits}});
  }
  absl::PrintF(
      "maps [%.7g, %.7g] to within %.6g of 1\n%d steps, %d products, slope at zero %.6g, precision "
      "%s\n",
      s.interval.lower, s.interval.upper, s.delta,
      std::max(s.coefficients.size(), s.circuits.size()), s.matmuls, s.slope_at_zero,
      Name(s.precision));
  if (s.coefficients.empty()) {
    for (const Circuit& circuit : s.circuits) {
      absl::PrintF("%s circuit:\n", Name(s.method));
      PrintCircuit(circuit);
    }
    return;
  }
  absl::PrintF("coefficients of x, x^3, ...:\n");
  for (const std::vector<double>& step : s.coefficients) {
    for (const double c : step) absl::PrintF(" %22.16g", c);
    absl::PrintF("\n");
  }
}

void PrintInfo(const ServerInfo& info, const std::string& server, bool as_json) {
  const ServerInfo::Limits& l = info.limits;
  const Json limits = {{"memory_budget_bytes", l.memory_budget_bytes},
                       {"max_message_bytes", l.max_message_bytes},
                       {"max_rank", l.max_rank},
                       {"max_steps", l.max_steps},
                       {"max_degree", l.max_degree},
                       {"max_streams", l.max_streams},
                       {"max_jobs_per_stream", l.max_jobs_per_stream},
                       {"max_uploads_per_stream", l.max_uploads_per_stream},
                       {"stall_timeout_seconds", l.stall_timeout_seconds}};
  if (as_json)
    return Print({{"version", info.version},
                  {"backend", info.backend},
                  {"devices", info.devices},
                  {"load", info.load ? ToJson(*info.load) : Json()},
                  {"limits", limits},
                  {"warnings", info.warnings}});
  absl::PrintF("%s: cansd %s on %s: %s\n", server.empty() ? "this process" : Harmless(server),
               Harmless(info.version), Harmless(info.backend),
               Harmless(absl::StrJoin(info.devices, "; ")));
  for (const std::string& warning : info.warnings) absl::PrintF("warning: %s\n", Harmless(warning));
  if (info.load) PrintLoad(*info.load, l);
  absl::PrintF("limits:\n");
  for (const auto& limit : limits.items())
    absl::PrintF("  %-24s %s\n", limit.key(), limit.value().dump());
}

}  // namespace cans::cli
