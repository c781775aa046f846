// Chooses kernels for the CPU that the process runs on.
#pragma once

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "core/backend/cpu/kernels.h"

namespace cans::cpu {

// Fastest first. Never empty.
std::vector<const KernelSet*> SupportedKernels();

// `name` is "auto" or a KernelSet's name.
absl::StatusOr<const KernelSet*> FindKernels(const std::string& name);

}  // namespace cans::cpu
