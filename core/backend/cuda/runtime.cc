#include "core/backend/cuda/runtime.h"

#include "absl/strings/str_cat.h"

namespace cans::cuda {
namespace {

// The errors after which the runtime's manual says that the process must be restarted. So too after
// uncorrectable ECC (214) and NVLink (220) errors, and an unknown one (999).
bool IsSticky(int code) {
  return code == 214 || code == 220 || code == 226 || code == 700 || code == 702 || code == 710 ||
         (code >= 714 && code <= 719) || code == 721 || code == 810 || code == 911 || code == 999;
}

}  // namespace

absl::Status Check(cudaError_t error, const char* call) {
  if (error == cudaSuccess) return absl::OkStatus();
  cudaGetLastError();  // Or else cuBLAS might report it again, as its own.
  const std::string message =
      absl::StrCat(call, ": ", cudaGetErrorString(error), " (CUDA error ", error, ")");
  if (IsSticky(error)) return absl::UnavailableError(message);
  if (error == cudaErrorMemoryAllocation) return absl::ResourceExhaustedError(message);
  return absl::InternalError(message);
}

absl::Status Check(cublasStatus_t error, const char* call) {
  if (error == CUBLAS_STATUS_SUCCESS) return absl::OkStatus();
  const std::string message = absl::StrCat(call, ": ", cublasLtGetStatusString(error));
  return error == CUBLAS_STATUS_ALLOC_FAILED ? absl::ResourceExhaustedError(message)
                                             : absl::InternalError(message);
}

}  // namespace cans::cuda
