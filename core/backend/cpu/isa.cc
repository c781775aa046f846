#include "core/backend/cpu/isa.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "core/base/status.h"

namespace cans::cpu {

#ifdef __x86_64__
// Clang 14's __builtin_cpu_supports does not know it.
static bool HasAvxVnni() {
  unsigned a = 0, b = 0, c = 0, d = 0;
  return __get_cpuid_count(7, 1, &a, &b, &c, &d) != 0 && (a & bit_AVXVNNI) != 0;
}
#endif

std::vector<const KernelSet*> SupportedKernels() {
  std::vector<const KernelSet*> sets;
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  const bool vnni = avx512 && __builtin_cpu_supports("avx512vnni");
  if (vnni && __builtin_cpu_supports("avx512bf16")) sets.push_back(&kAvx512Bf16Kernels);
  if (vnni) sets.push_back(&kAvx512VnniKernels);
  if (avx512) sets.push_back(&kAvx512Kernels);
  if (avx2 && HasAvxVnni()) sets.push_back(&kAvx2VnniKernels);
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
