#include "client/cli/tasks.h"

#include <algorithm>

#include "client/cli/print.h"
#include "core/base/shape.h"

namespace cans::cli {

// Integers and booleans in a checkpoint are indices and masks, so they pass through.
absl::StatusOr<std::vector<Task>> FindTasks(const TensorFile& file, const std::string& path) {
  std::vector<Task> tasks;
  std::vector<const TensorFile::Entry*> unsupported;
  for (const TensorFile::Entry& entry : file.entries) {
    const bool matrix = entry.shape.size() >= 2;
    const std::string& type = entry.type;
    if (matrix && type.starts_with("C")) {
      return Invalid(entry.name, ": type ", type, " is complex; use BF16, F16, F32 or F64");
    }
    if (matrix && !entry.dtype() && !type.starts_with("I") && !type.starts_with("U") &&
        type != "BOOL") {
      unsupported.push_back(&entry);
    }
    tasks.push_back({&entry, matrix && entry.dtype(),
                     file.format == TensorFile::Format::kNpy ? path : entry.name});
  }
  if (!unsupported.empty()) {
    const size_t others = unsupported.size() - 1;
    PrintError(absl::StrCat("warning: ", unsupported[0]->name,
                            others > 0 ? absl::StrCat(" and ", others, " more") : "", ": type ",
                            unsupported[0]->type, " is not supported, so it is copied unchanged"));
  }
  if (std::ranges::none_of(tasks, &Task::is_matrix)) {
    return Invalid(path,
                   " has no matrix: no BF16, F16, F32 or F64 tensor of two or more dimensions");
  }
  return tasks;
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
