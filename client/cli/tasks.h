// Finds the matrices in a command's files, and pairs points with their steps.
#pragma once

#include "client/cli/files/tensor_file.h"

namespace cans::cli {

// What becomes of one entry of the input.
struct Task {
  const TensorFile::Entry* entry;
  bool is_matrix = false;  // Otherwise it is copied.
  std::string name;
  const TensorFile::Entry* step = nullptr;
};

// One for each entry. It refuses complex matrices and quantized weights.
absl::StatusOr<std::vector<Task>> FindTasks(const TensorFile& file, const std::string& path);

// Refuses a checkpoint's tensor of four or more axes, for a user who has not said how to read it.
absl::Status CheckUnambiguous(const TensorFile& file, const std::vector<Task>& tasks);

// Pairs by name, unless a .npy file leaves only one way to pair.
absl::Status AttachSteps(const TensorFile& steps, const std::string& path,
                         TensorFile::Format point_format, std::vector<Task>& tasks);

}  // namespace cans::cli
