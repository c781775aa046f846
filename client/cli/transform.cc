#include "client/cli/transform.h"

#include <sys/stat.h>
#include <unistd.h>

#include <cmath>
#include <deque>
#include <filesystem>
#include <numeric>

#include "absl/strings/match.h"
#include "client/cli/endpoint.h"
#include "client/cli/files/input.h"
#include "client/cli/files/output.h"
#include "client/cli/pending.h"
#include "client/cli/print.h"
#include "client/cli/progress.h"
#include "client/cli/tasks.h"
#include "core/base/element.h"
#include "core/base/shape.h"

namespace cans::cli {
namespace {

// Enough in flight to keep a server's batches full. Larger tensors go two for each server.
constexpr size_t kWindowBytes = size_t{16} << 20;
constexpr size_t kWindowTensors = 512;

std::vector<int64_t> Flattened(const std::vector<int64_t>& shape) {
  return {shape[0], std::accumulate(shape.begin() + 1, shape.end(), int64_t{1}, std::multiplies())};
}

absl::StatusOr<Tensor> Flatten(Tensor tensor) {
  const auto owner = std::make_shared<Tensor>(std::move(tensor));
  return Tensor::Share(owner->dtype(), Flattened(owner->shape()), {owner, owner->bytes().data()});
}

// Gives a step its point's type. First the step takes over its size's power of two, as far as
// that type has room, or else a small step of a large size would underflow.
absl::StatusOr<Tensor> ConvertStep(const Tensor& from, DType dtype, double& step_size) {
  if (from.dtype() == dtype) return from;
  CANS_ASSIGN_OR_RETURN(Tensor to, Tensor::Allocate(dtype, from.shape()));
  const auto count = static_cast<int64_t>(to.bytes().size() / SizeOf(dtype));
  const auto at = [&](int64_t i) { return LoadElement(from.dtype(), from.bytes().data(), i); };
  double largest = 0;
  for (int64_t i = 0; i < count; ++i) largest = std::max(largest, std::abs(at(i)));
  int shift = 0;
  if (std::isnormal(largest) && std::isnormal(step_size) && dtype != DType::kF64) {
    const int highest = dtype == DType::kF16 ? 14 : 126;
    shift = std::min(std::ilogb(step_size), highest - std::ilogb(largest));
  }
  for (int64_t i = 0; i < count; ++i)
    StoreElement(dtype, to.bytes().data(), i, std::ldexp(at(i), shift));
  step_size = std::ldexp(step_size, -shift);
  return to;
}

// A name without an extension, or with the input's, takes the input's format.
absl::StatusOr<TensorFile::Format> FormatFor(const Arguments& arguments, const TensorFile& input,
                                             const char* flag, const std::string& path) {
  const std::string extension = std::filesystem::path(path).extension();
  if (absl::EqualsIgnoreCase(extension, ".npy")) return TensorFile::Format::kNpy;
  if (absl::EqualsIgnoreCase(extension, ".safetensors")) return TensorFile::Format::kSafetensors;
  if (extension.empty() || extension == std::filesystem::path(arguments.input).extension())
    return input.format;
  return Invalid(flag, " ", path, ": ", extension,
                 " files cannot be written; name a .npy or .safetensors file");
}

// As with cp, a new file is no more open than those that it was made from.
mode_t ModeFor(const Arguments& arguments) {
  mode_t mode = 0666;
  for (const std::string& path : {arguments.input, arguments.step}) {
    struct stat status = {};
    if (stat(path.c_str(), &status) == 0 && S_ISREG(status.st_mode)) mode &= status.st_mode;
  }
  return mode;
}

// Opens it, and writes the header for the entries of `file`.
absl::StatusOr<Output> BeginOutput(const Arguments& arguments, const TensorFile& file,
                                   const char* flag, const std::string& path) {
  CANS_ASSIGN_OR_RETURN(const TensorFile::Format format, FormatFor(arguments, file, flag, path));
  const absl::StatusOr<std::string> header = EncodeHeader(file, format);
  CANS_RETURN_IF_ERROR(WithContext(path, header.status()));
  CANS_ASSIGN_OR_RETURN(Output output, Output::Open(path, ModeFor(arguments)));
  CANS_RETURN_IF_ERROR(output.Append(std::as_bytes(std::span(*header))));
  return output;
}

// The file has one H for each tensor of matrices, under that tensor's name.
absl::StatusOr<Output> BeginHermitians(const Arguments& arguments, const TensorFile& input,
                                       const std::vector<Task>& tasks) {
  std::error_code ignored;  // Opening them says what is wrong.
  const auto resolved = [&](const std::string& path) {
    return std::filesystem::weakly_canonical(std::filesystem::absolute(path, ignored), ignored);
  };
  if (resolved(arguments.output) == resolved(arguments.hermitian) ||
      std::filesystem::equivalent(arguments.output, arguments.hermitian, ignored)) {
    return Invalid("--out and --hermitian are one file, ", arguments.output, "; name two");
  }
  TensorFile file{.format = input.format};
  for (const Task& task : tasks) {
    if (!task.is_matrix) continue;
    TensorFile::Entry& entry = file.entries.emplace_back(*task.entry);
    entry.shape = HermitianShape(arguments.flatten ? Flattened(entry.shape) : entry.shape,
                                 arguments.polar.side);
    CANS_ASSIGN_OR_RETURN(entry.size, TensorBytes(SizeOf(*entry.dtype()), entry.shape));
  }
  return BeginOutput(arguments, file, "--hermitian", arguments.hermitian);
}

absl::StatusOr<Pending> Submit(const Arguments& arguments, Client& client, const Task& task) {
  const auto load = [&](const TensorFile::Entry& entry) -> absl::StatusOr<Tensor> {
    CANS_ASSIGN_OR_RETURN(Tensor tensor, entry.LoadTensor());
    return arguments.flatten ? Flatten(std::move(tensor)) : tensor;
  };
  CANS_ASSIGN_OR_RETURN(const Tensor input, load(*task.entry));
  RetractOptions retract = arguments.retract;
  std::optional<Tensor> step;
  if (task.step != nullptr) {
    CANS_ASSIGN_OR_RETURN(const Tensor given, load(*task.step));
    CANS_ASSIGN_OR_RETURN(step, ConvertStep(given, input.dtype(), retract.step_size));
  }
  const CallOptions call{task.name, arguments.call_timeout()};
  switch (arguments.command) {
    case Arguments::Command::kRetract:
      return Pending{client.RetractAsync(input, step, retract, call)};
    case Arguments::Command::kPolar:
      return Pending{client.PolarAsync(input, arguments.polar, call)};
    case Arguments::Command::kNearestRotation:
      return Pending{client.NearestRotationAsync(input, call)};
    default:
      return Pending{client.OrthogonalizeAsync(input, arguments.orthogonalize, call)};
  }
}

// Writes the entries in order, while a window of the next ones is in flight.
absl::StatusOr<std::vector<TensorReport>> Stream(const Arguments& arguments,
                                                 const std::vector<Task>& tasks, Client& client,
                                                 const Output& output,
                                                 const std::optional<Output>& hermitians) {
  const size_t servers = 1 + std::ranges::count(arguments.client.target, ',');
  double total = 1;
  for (const Task& task : tasks) total += static_cast<double>(task.entry->size);
  double written = 0;
  ProgressBar progress;
  std::vector<TensorReport> reports;
  std::deque<Pending> in_flight;
  size_t bytes_in_flight = 0;
  auto next = tasks.begin();
  for (const Task& task : tasks) {
    const auto has_room = [&] {
      return in_flight.size() < 2 * servers ||
             (bytes_in_flight < servers * kWindowBytes && in_flight.size() < kWindowTensors);
    };
    for (; next != tasks.end() && has_room(); ++next) {
      if (!next->is_matrix) continue;
      CANS_ASSIGN_OR_RETURN(in_flight.emplace_back(), Submit(arguments, client, *next));
      bytes_in_flight += next->entry->size;
    }
    if (task.is_matrix) {
      do {
        progress.Show(written / total,
                      absl::StrCat(&task - tasks.data(), " of ", tasks.size(), " tensors"));
      } while (!in_flight.front().Wait(std::chrono::milliseconds(100)));
      CANS_ASSIGN_OR_RETURN(const Decomposition result, in_flight.front().Get());
      in_flight.pop_front();
      bytes_in_flight -= task.entry->size;
      CANS_RETURN_IF_ERROR(output.Append(result.tensor.bytes()));
      if (hermitians) CANS_RETURN_IF_ERROR(hermitians->Append(result.hermitian.bytes()));
      reports.push_back({task.name, result.tensor.dtype(), result.tensor.shape(), result.report});
    } else {
      CANS_ASSIGN_OR_RETURN(const Bytes bytes, task.entry->load());
      CANS_RETURN_IF_ERROR(output.Append({bytes.data.get(), bytes.size}));
    }
    written += static_cast<double>(task.entry->size);
  }
  return reports;
}

}  // namespace

absl::StatusOr<int> RunTransform(const Arguments& arguments) {
  CANS_ASSIGN_OR_RETURN(const TensorFile file, OpenTensorFile(arguments.input));
  CANS_ASSIGN_OR_RETURN(std::vector<Task> tasks, FindTasks(file, arguments.input));
  if (!arguments.flatten && !arguments.batch) CANS_RETURN_IF_ERROR(CheckUnambiguous(file, tasks));
  TensorFile steps;
  if (!arguments.step.empty()) {
    CANS_ASSIGN_OR_RETURN(steps, OpenTensorFile(arguments.step));
    CANS_RETURN_IF_ERROR(AttachSteps(steps, arguments.step, file.format, tasks));
  }
  CANS_ASSIGN_OR_RETURN(const Output output,
                        BeginOutput(arguments, file, "--out", arguments.output));
  std::optional<Output> hermitians;
  if (arguments.command == Arguments::Command::kPolar) {
    CANS_ASSIGN_OR_RETURN(hermitians, BeginHermitians(arguments, file, tasks));
  }
  if (output.is_standard_output() || (hermitians && hermitians->is_standard_output()))
    dup2(STDERR_FILENO, STDOUT_FILENO);  // For the report.

  CANS_ASSIGN_OR_RETURN(const Endpoint endpoint, Endpoint::Open(arguments));
  CANS_ASSIGN_OR_RETURN(Client client, endpoint.Connect());
  CANS_ASSIGN_OR_RETURN(const std::vector<TensorReport> reports,
                        Stream(arguments, tasks, client, output, hermitians));
  if (hermitians) CANS_RETURN_IF_ERROR(hermitians->Commit());
  CANS_RETURN_IF_ERROR(output.Commit());

  PrintTransform(reports, tasks.size() - reports.size(), arguments.output, arguments.json);
  const auto converged = [](const TensorReport& each) { return each.report.converged; };
  return std::ranges::all_of(reports, converged) ? kDone : kNotConverged;
}

}  // namespace cans::cli
