// The simulator's cuBLAS: the documented contract of cublasGemmStridedBatchedEx, enforced.

#include <cublas_v2.h>

#include <algorithm>
#include <vector>

#include "core/base/element.h"
#include "tests/cuda_sim/simulator.h"

struct cublasContext {
  int device;
  cudaStream_t stream = nullptr;
  bool has_workspace = false;
  cublasMath_t math = CUBLAS_DEFAULT_MATH;
};

namespace cans::sim {
namespace {

DType ElementOf(cudaDataType type) {
  if (type == CUDA_R_16BF) return DType::kBF16;
  if (type == CUDA_R_16F) return DType::kF16;
  Require(type == CUDA_R_32F || type == CUDA_R_64F, "only real floating-point types are simulated");
  return type == CUDA_R_32F ? DType::kF32 : DType::kF64;
}

// A strided batch of column-major matrices. op(M) is rows × cols.
struct Operand {
  Operand(const void* pointer, cudaDataType type, int64_t ld, int64_t stride, cublasOperation_t op,
          int64_t rows, int64_t cols, int64_t count)
      : data(static_cast<std::byte*>(const_cast<void*>(pointer))),
        dtype(ElementOf(type)),
        ld(ld),
        stride(stride),
        transposed(op != CUBLAS_OP_N),
        rows(rows),
        cols(cols) {
    const int64_t stored_rows = transposed ? cols : rows;
    Require(ld >= std::max<int64_t>(1, stored_rows),
            "a leading dimension must cover the stored rows");
    Require(stride > 0, "a stride must be positive");
    Require(reinterpret_cast<uintptr_t>(data) % 16 == 0 && ld * SizeOf(dtype) % 16 == 0 &&
                stride * SizeOf(dtype) % 16 == 0,
            "tensor cores need 16-byte alignment");
    extent = ((transposed ? rows : cols) - 1) * ld + stored_rows;
    bytes = ((count - 1) * stride + extent) * SizeOf(dtype);
    RequireDeviceRange(data, bytes);
  }

  int64_t Index(int64_t member, int64_t i, int64_t j) const {
    return member * stride + (transposed ? j + i * ld : i + j * ld);
  }
  bool Overlaps(const Operand& other) const {
    return data < other.data + other.bytes && other.data < data + bytes;
  }

  // op(M), column-major and dense.
  template <typename Real>
  std::vector<Real> Gather(int64_t member, bool tf32) const {
    std::vector<Real> values(rows * cols);
    for (int64_t j = 0; j < cols; ++j) {
      for (int64_t i = 0; i < rows; ++i) {
        double value = LoadElement(dtype, data, Index(member, i, j));
        if (tf32)
          value =
              BitCast<float>((BitCast<uint32_t>(static_cast<float>(value)) + 0x1000U) & ~0x1fffU);
        values[i + j * rows] = static_cast<Real>(value);
      }
    }
    return values;
  }

  std::byte* data;
  DType dtype;
  int64_t ld, stride;
  bool transposed;
  int64_t rows, cols, extent;
  size_t bytes;
};

template <typename Real>
void Multiply(const Operand& a, const Operand& b, const Operand& c, int count, Real alpha,
              Real beta, bool tf32) {
  std::vector<Real> column(c.rows);
  for (int member = 0; member < count; ++member) {
    const std::vector<Real> left = a.Gather<Real>(member, tf32);
    const std::vector<Real> right = b.Gather<Real>(member, tf32);
    for (int64_t j = 0; j < c.cols; ++j) {
      std::ranges::fill(column, 0);
      for (int64_t k = 0; k < a.cols; ++k) {
        const Real weight = right[k + j * b.rows];
        for (int64_t i = 0; i < c.rows; ++i) column[i] += left[i + k * a.rows] * weight;
      }
      for (int64_t i = 0; i < c.rows; ++i) {
        const int64_t at = c.Index(member, i, j);
        const Real old = beta == 0 ? 0 : static_cast<Real>(LoadElement(c.dtype, c.data, at));
        StoreElement(c.dtype, c.data, at, alpha * column[i] + beta * old);
      }
    }
  }
}

bool InTypeTable(cublasComputeType_t compute, DType in, DType out) {
  if (compute == CUBLAS_COMPUTE_64F) return in == DType::kF64 && out == in;
  if (compute == CUBLAS_COMPUTE_32F_FAST_TF32) return in == DType::kF32 && out == in;
  return compute == CUBLAS_COMPUTE_32F && in != DType::kF64 && (out == in || out == DType::kF32);
}

}  // namespace
}  // namespace cans::sim

namespace sim = cans::sim;

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  *handle = new cublasContext{sim::CurrentDevice()};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  sim::Require(handle->device == sim::CurrentDevice(), "a handle's device must be current");
  delete handle;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  handle->stream = stream;
  handle->has_workspace = false;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetWorkspace(cublasHandle_t handle, void* workspace, size_t bytes) {
  const auto lock = sim::Lock();
  sim::RequireDeviceRange(workspace, bytes);
  sim::Require(reinterpret_cast<uintptr_t>(workspace) % 256 == 0,
               "a workspace needs 256-byte alignment");
  sim::Surrender(workspace);
  handle->has_workspace = true;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetMathMode(cublasHandle_t handle, cublasMath_t mode) {
  handle->math = mode;
  return CUBLAS_STATUS_SUCCESS;
}

const char* cublasGetStatusString(cublasStatus_t /*status*/) { return "a simulated cuBLAS error"; }

cublasStatus_t cublasGemmStridedBatchedEx(
    cublasHandle_t handle, cublasOperation_t transa, cublasOperation_t transb, int m, int n, int k,
    const void* alpha, const void* a_data, cudaDataType a_type, int lda, long long a_stride,
    const void* b_data, cudaDataType b_type, int ldb, long long b_stride, const void* beta,
    void* c_data, cudaDataType c_type, int ldc, long long c_stride, int count,
    cublasComputeType_t compute, cublasGemmAlgo_t algo) {
  const auto lock = sim::Lock();
  sim::Require(handle->device == sim::CurrentDevice(), "a handle's device must be current");
  sim::Require(handle->has_workspace, "the workspace must be set after the stream");
  sim::Require((handle->math & CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION) != 0,
               "sums must stay in f32");
  sim::Require(
      m > 0 && n > 0 && k > 0 && count > 0 && count <= 65535 && algo == CUBLAS_GEMM_DEFAULT,
      "sizes must be in range");
  const sim::Operand a(a_data, a_type, lda, a_stride, transa, m, k, count);
  const sim::Operand b(b_data, b_type, ldb, b_stride, transb, k, n, count);
  const sim::Operand c(c_data, c_type, ldc, c_stride, CUBLAS_OP_N, m, n, count);
  sim::Require(a_type == b_type && sim::InTypeTable(compute, a.dtype, c.dtype),
               "the types must be in cuBLAS's table");
  sim::Require(!c.Overlaps(a) && !c.Overlaps(b) && (count == 1 || c.stride >= c.extent),
               "C must not overlap A, B or another C");
  if (a_type == CUDA_R_16BF && sim::Setting("CANS_SIM_MAJOR", 9) < 8)
    return CUBLAS_STATUS_NOT_SUPPORTED;

  ++sim::counters().gemms;
  const bool f64 = compute == CUBLAS_COMPUTE_64F;
  const auto scalar = [&](const void* host) {
    return f64 ? *static_cast<const double*>(host) : *static_cast<const float*>(host);
  };
  const double wrong = sim::Setting("CANS_SIM_WRONG_DEVICE", -1) == handle->device ? 1.2 : 1;
  const cudaError_t error =
      sim::Enqueue(handle->stream, [=, x = wrong * scalar(alpha), y = scalar(beta)] {
        if (f64) return sim::Multiply<double>(a, b, c, count, x, y, false);
        sim::Multiply<float>(a, b, c, count, static_cast<float>(x), static_cast<float>(y),
                             compute == CUBLAS_COMPUTE_32F_FAST_TF32);
      });
  return error == cudaSuccess ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_EXECUTION_FAILED;
}
