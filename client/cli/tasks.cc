#include "client/cli/tasks.h"

#include <algorithm>
#include <set>

#include "absl/strings/match.h"
#include "core/base/shape.h"

namespace cans::cli {
namespace {

constexpr size_t kKernelAxes = 4;

// "layer.0.weight" gives "layer.0." and "weight".
std::pair<absl::string_view, absl::string_view> ModuleAndAttribute(absl::string_view name) {
  const size_t start = name.rfind('.') + 1;
  return {name.substr(0, start), name.substr(start)};
}

// Integers and booleans in a checkpoint are indices and masks, so they pass through. But quantized
// weights cannot be computed on, and their scales would pass for matrices.
absl::Status CheckTypes(const TensorFile& file) {
  std::set<absl::string_view> scaled;
  for (const TensorFile::Entry& entry : file.entries) {
    const auto [module, attribute] = ModuleAndAttribute(entry.name);
    if (entry.shape.size() >= 2 && absl::StrContains(attribute, "scale")) scaled.insert(module);
  }
  for (const TensorFile::Entry& entry : file.entries) {
    const std::string& type = entry.type;
    if (entry.shape.size() < 2 || entry.dtype() || type == "BOOL") continue;
    if (type.starts_with("C"))
      return Invalid(entry.name, ": type ", type, " is complex; use BF16, F16, F32 or F64");
    const auto [module, attribute] = ModuleAndAttribute(entry.name);
    const bool integer = type.starts_with("I") || type.starts_with("U");
    if (!integer || absl::StrContains(attribute, "weight") || scaled.contains(module)) {
      return Invalid(entry.name, ": type ", type,
                     " is a quantized weight's; convert the checkpoint to BF16, F16, F32 or F64");
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::vector<Task>> FindTasks(const TensorFile& file, const std::string& path) {
  CANS_RETURN_IF_ERROR(CheckTypes(file));
  std::vector<Task> tasks;
  tasks.reserve(file.entries.size());
  for (const TensorFile::Entry& entry : file.entries) {
    tasks.push_back({&entry, entry.shape.size() >= 2 && entry.dtype(),
                     file.format == TensorFile::Format::kNpy ? path : entry.name});
  }
  if (std::ranges::none_of(tasks, &Task::is_matrix)) {
    return Invalid(path,
                   " has no matrix: no BF16, F16, F32 or F64 tensor of two or more dimensions");
  }
  return tasks;
}

absl::Status CheckUnambiguous(const TensorFile& file, const std::vector<Task>& tasks) {
  if (file.format == TensorFile::Format::kNpy) return absl::OkStatus();
  for (const Task& task : tasks) {
    if (!task.is_matrix || task.entry->shape.size() < kKernelAxes) continue;
    return Invalid(task.name, ": [", absl::StrJoin(task.entry->shape, ", "),
                   "] may be a kernel or a stack of matrices; give --flatten or --batch");
  }
  return absl::OkStatus();
}

absl::Status AttachSteps(const TensorFile& steps, const std::string& path,
                         TensorFile::Format point_format, std::vector<Task>& tasks) {
  const bool named =
      steps.format == point_format && point_format == TensorFile::Format::kSafetensors;
  CANS_ASSIGN_OR_RETURN(const std::vector<Task> found, FindTasks(steps, path));
  const auto points = std::ranges::count_if(tasks, &Task::is_matrix);
  if (const auto count = std::ranges::count_if(found, &Task::is_matrix); count != points) {
    return Invalid("there are ", points, " points, but ", count, " steps in ", path);
  }
  std::map<std::string, const TensorFile::Entry*> unpaired;
  for (const Task& step : found) {
    if (step.is_matrix) unpaired[named ? step.name : ""] = step.entry;
  }
  const Task* lonely = nullptr;
  for (Task& task : tasks) {
    if (!task.is_matrix) continue;
    const auto step = unpaired.extract(named ? task.name : "");
    if (step.empty()) {
      if (lonely == nullptr) lonely = &task;
      continue;
    }
    task.step = step.mapped();
    if (task.step->shape != task.entry->shape) {
      return Invalid(task.name, ": the point is [", absl::StrJoin(task.entry->shape, ", "),
                     "] but the step is [", absl::StrJoin(task.step->shape, ", "),
                     "]; they must match");
    }
  }
  if (lonely == nullptr) return absl::OkStatus();
  return Invalid(path, " has no step for ", lonely->name, ", and its step ",
                 unpaired.begin()->first, " has no point");
}

}  // namespace cans::cli
