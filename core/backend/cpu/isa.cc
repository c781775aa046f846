#include "core/backend/cpu/isa.h"

#include "core/base/status.h"

namespace cans::cpu {

std::vector<const KernelSet*> SupportedKernels() {
  std::vector<const KernelSet*> sets;
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  if (avx512 && __builtin_cpu_supports("avx512bf16")) sets.push_back(&kAvx512Bf16Kernels);
  if (avx512) sets.push_back(&kAvx512Kernels);
  if (avx2) sets.push_back(&kAvx2Kernels);
#elif defined(__aarch64__)
  sets.push_back(&kNeonKernels);
#endif
  sets.push_back(&kPortableKernels);
  return sets;
}

absl::StatusOr<const KernelSet*> FindKernels(const std::string& name) {
  std::string choices = "auto";
  for (const KernelSet* set : SupportedKernels()) {
    if (name == "auto" || name == set->name) return set;
    absl::StrAppend(&choices, ", ", set->name);
  }
  return Invalid("this CPU has no instruction set \"", name, "\"; use one of ", choices);
}

}  // namespace cans::cpu
