#include "client/cli/transform.h"

#include <numeric>

#include "absl/strings/escaping.h"
#include "client/cli/endpoint.h"
#include "client/cli/files/disk.h"
#include "client/cli/print.h"
#include "client/cli/progress.h"
#include "core/base/element.h"
#include "core/base/shape.h"

namespace cans::cli {
namespace {

struct Task {
  std::string name;
  Tensor* tensor;  // In the file. The result replaces it.
  std::optional<Tensor> step;
  Client::Future future;
};

absl::StatusOr<Tensor> Reshape(Tensor tensor, std::vector<int64_t> shape) {
  const auto owner = std::make_shared<Tensor>(std::move(tensor));
  return Tensor::Share(owner->dtype(), std::move(shape), {owner, owner->bytes().data()});
}

absl::StatusOr<Tensor> Flatten(const Tensor& tensor) {
  const std::vector<int64_t>& shape = tensor.shape();
  return Reshape(tensor, {shape[0], std::accumulate(shape.begin() + 1, shape.end(), int64_t{1},
                                                    std::multiplies())});
}

absl::StatusOr<Tensor> Convert(const Tensor& from, DType dtype) {
  if (from.dtype() == dtype) return from;
  CANS_ASSIGN_OR_RETURN(Tensor to, Tensor::Allocate(dtype, from.shape()));
  for (int64_t i = 0; i < static_cast<int64_t>(to.bytes().size() / SizeOf(dtype)); ++i) {
    StoreElement(dtype, to.bytes().data(), i, LoadElement(from.dtype(), from.bytes().data(), i));
  }
  return to;
}

// Integers and booleans in a checkpoint are indices and masks, so they pass through.
absl::StatusOr<std::vector<Task>> FindMatrices(TensorFile& file, const std::string& path) {
  std::vector<Task> tasks;
  for (auto& [name, value] : file.entries) {
    if (auto* tensor = std::get_if<Tensor>(&value)) {
      if (tensor->shape().size() >= 2)
        tasks.push_back({file.format == TensorFile::Format::kNpy ? path : name, tensor});
      continue;
    }
    const auto& [dtype, shape, bytes] = std::get<TensorFile::Opaque>(value);
    if (shape.size() >= 2 && !dtype.starts_with("I") && !dtype.starts_with("U") &&
        dtype != "BOOL") {
      return Invalid(absl::Utf8SafeCHexEscape(name), ": type ", absl::CHexEscape(dtype),
                     dtype.starts_with("C") ? " is complex" : " is not supported",
                     "; use BF16, F16, F32 or F64");
    }
  }
  if (tasks.empty())
    return Invalid(path, " has no matrix: no floating-point tensor of two or more dimensions");
  return tasks;
}

// Pairs by name, unless a .npy file leaves only one way to pair. A step takes its point's type.
absl::Status AttachSteps(const std::string& path, TensorFile::Format point_format,
                         std::vector<Task>& tasks) {
  CANS_ASSIGN_OR_RETURN(TensorFile file, ReadTensorFile(path));
  CANS_ASSIGN_OR_RETURN(const std::vector<Task> steps, FindMatrices(file, path));
  if (steps.size() != tasks.size())
    return Invalid("there are ", tasks.size(), " points, but ", steps.size(), " steps in ", path);
  const bool named = file.format == point_format &&
                     point_format == TensorFile::Format::kSafetensors && tasks.size() > 1;
  for (Task& task : tasks) {
    const auto step = named ? std::ranges::find(steps, task.name, &Task::name) : steps.begin();
    if (step == steps.end())
      return Invalid(path, " has no step for ", absl::Utf8SafeCHexEscape(task.name));
    CANS_ASSIGN_OR_RETURN(task.step, Convert(*step->tensor, task.tensor->dtype()));
    CANS_RETURN_IF_ERROR(WithContext(absl::Utf8SafeCHexEscape(task.name),
                                     CheckStepMatches(*task.tensor, *task.step)));
  }
  return absl::OkStatus();
}

absl::Status Submit(const Arguments& arguments, Client& client, Task& task) {
  Tensor input = *task.tensor;
  if (arguments.flatten) {
    CANS_ASSIGN_OR_RETURN(input, Flatten(input));
    if (task.step) {
      CANS_ASSIGN_OR_RETURN(task.step, Flatten(*task.step));
    }
  }
  const CallOptions call{task.name, arguments.call_timeout()};
  task.future = arguments.command == Arguments::Command::kRetract
                    ? client.RetractAsync(input, task.step, arguments.retract, call)
                    : client.OrthogonalizeAsync(input, arguments.orthogonalize, call);
  return absl::OkStatus();
}

absl::StatusOr<std::vector<TensorReport>> Collect(std::vector<Task>& tasks) {
  double total = 1;
  for (const Task& task : tasks) total += static_cast<double>(task.tensor->bytes().size());
  double done = 0;
  ProgressBar progress;
  std::vector<TensorReport> reports;
  for (Task& task : tasks) {
    do {
      progress.Show(done / total, absl::StrCat(reports.size(), " of ", tasks.size(), " tensors"));
    } while (task.future.wait_for(std::chrono::milliseconds(100)) != std::future_status::ready);
    CANS_ASSIGN_OR_RETURN(const Result result, task.future.get());
    CANS_ASSIGN_OR_RETURN(*task.tensor, Reshape(result.tensor, task.tensor->shape()));
    reports.push_back({task.name, result.tensor.dtype(), result.tensor.shape(), result.report});
    done += static_cast<double>(result.tensor.bytes().size());
  }
  return reports;
}

}  // namespace

absl::StatusOr<int> RunTransform(const Arguments& arguments) {
  CANS_ASSIGN_OR_RETURN(TensorFile file, ReadTensorFile(arguments.input));
  CANS_ASSIGN_OR_RETURN(std::vector<Task> tasks, FindMatrices(file, arguments.input));
  if (!arguments.step.empty())
    CANS_RETURN_IF_ERROR(AttachSteps(arguments.step, file.format, tasks));
  CANS_RETURN_IF_ERROR(CheckWritable(arguments.output, file));

  CANS_ASSIGN_OR_RETURN(const Endpoint endpoint, Endpoint::Open(arguments));
  CANS_ASSIGN_OR_RETURN(Client client, endpoint.Connect());
  for (Task& task : tasks) CANS_RETURN_IF_ERROR(Submit(arguments, client, task));
  CANS_ASSIGN_OR_RETURN(const std::vector<TensorReport> reports, Collect(tasks));
  CANS_RETURN_IF_ERROR(WriteTensorFile(arguments.output, file));

  PrintTransform(reports, file.entries.size() - tasks.size(), arguments.output, arguments.json);
  return std::ranges::all_of(reports,
                             [](const TensorReport& each) { return each.report.converged; })
             ? kDone
             : kNotConverged;
}

}  // namespace cans::cli
