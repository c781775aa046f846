// The simulator's cuBLASLt: the documented contract of cublasLtMatmul and its descriptors,
// enforced.

#include <cublasLt.h>

#include <algorithm>
#include <cstring>

#include "tests/cuda_sim/faults.h"
#include "tests/cuda_sim/simulator.h"

struct cublasLtContext {
  int device;
};

namespace cans::sim {
namespace {

// What the opaque structures hold, with the defaults of cublasLt.h. A mark shows that Init was
// called.
constexpr uint32_t kInitialized = 0x1a17;

struct MatrixLayout {
  uint32_t mark = kInitialized;
  cudaDataType type;
  uint64_t rows, cols;
  int64_t ld;
  int32_t count = 1;
  int64_t stride = 0;
};

struct Operation {
  uint32_t mark = kInitialized;
  cublasComputeType_t compute;
  cudaDataType scale;
  int32_t op_a = CUBLAS_OP_N, op_b = CUBLAS_OP_N;
};

// A chosen algorithm is taken to need all that its preference allowed.
struct Preference {
  uint32_t mark = kInitialized;
  uint64_t workspace = 0;
  uint32_t schemes = CUBLASLT_REDUCTION_SCHEME_MASK;
  uint32_t alignments[4] = {256, 256, 256, 256};
};

template <typename Content, typename Opaque>
cublasStatus_t Put(Opaque* opaque, const Content& content) {
  static_assert(sizeof(Content) <= sizeof(Opaque));
  std::memcpy(opaque, &content, sizeof(content));
  return CUBLAS_STATUS_SUCCESS;
}

template <typename Content, typename Opaque>
Content Get(const Opaque* opaque) {
  Content content;
  std::memcpy(static_cast<void*>(&content), opaque, sizeof(content));
  Require(content.mark == kInitialized, "a descriptor must be initialized");
  return content;
}

template <typename Field>
void Assign(Field& field, const void* value, size_t bytes) {
  Require(bytes == sizeof(field), "an attribute's value must have its documented type");
  std::memcpy(&field, value, bytes);
}

DType ElementOf(cudaDataType type) {
  if (type == CUDA_R_16BF) return DType::kBF16;
  if (type == CUDA_R_16F) return DType::kF16;
  Require(type == CUDA_R_32F || type == CUDA_R_64F, "only real floating-point types are simulated");
  return type == CUDA_R_32F ? DType::kF32 : DType::kF64;
}

bool InTypeTable(const Operation& operation, DType in, DType out) {
  if (operation.compute == CUBLAS_COMPUTE_64F) {
    return operation.scale == CUDA_R_64F && in == DType::kF64 && out == in;
  }
  if (operation.scale != CUDA_R_32F) return false;
  if (operation.compute == CUBLAS_COMPUTE_32F_FAST_TF32) return in == DType::kF32 && out == in;
  return operation.compute == CUBLAS_COMPUTE_32F && in != DType::kF64 &&
         (out == in || out == DType::kF32);
}

// The bytes from a matrix's first entry to the end of its last, and likewise for the batch.
int64_t MatrixExtent(const Operand& m) {
  return (m.Index(0, m.rows - 1, m.cols - 1) + 1) * static_cast<int64_t>(SizeOf(m.dtype));
}
int64_t BatchExtent(const Operand& m) {
  return (m.count - 1) * m.stride * static_cast<int64_t>(SizeOf(m.dtype)) + MatrixExtent(m);
}

int64_t BytesOf(const Operand& m) {
  return m.count * m.rows * m.cols * static_cast<int64_t>(SizeOf(m.dtype));
}

bool Overlap(const Operand& x, const Operand& y) {
  return x.data < y.data + BatchExtent(y) && y.data < x.data + BatchExtent(x);
}

Operand OperandOf(const void* data, cublasLtMatrixLayout_t descriptor, int32_t op,
                  uint32_t alignment) {
  const auto layout = Get<MatrixLayout>(descriptor);
  Operand m{static_cast<std::byte*>(const_cast<void*>(data)),
            ElementOf(layout.type),
            static_cast<int64_t>(layout.rows),
            static_cast<int64_t>(layout.cols),
            layout.ld,
            layout.stride,
            layout.count,
            op != CUBLAS_OP_N};
  Require(m.rows > 0 && m.cols > 0 && m.count > 0 && m.count <= 65535, "sizes must be in range");
  Require(m.ld >= m.rows, "a leading dimension must cover the stored rows");
  Require(reinterpret_cast<uintptr_t>(data) % alignment == 0 &&
              m.stride * SizeOf(m.dtype) % alignment == 0,
          "a matrix must have the alignment that the preference promised");
  Require(alignment >= 16 && m.ld * SizeOf(m.dtype) % 16 == 0,
          "tensor cores need 16-byte alignment");
  if (m.transposed) std::swap(m.rows, m.cols);
  RequireDeviceRange(data, BatchExtent(m));
  return m;
}

void RequireValid(const Gemm& g, const Operation& operation) {
  const auto& [a, b, c, d, alpha, beta, tf32, truncate] = g;
  Require(a.rows == d.rows && b.cols == d.cols && a.cols == b.rows && c.rows == d.rows &&
              c.cols == d.cols && a.count == d.count && b.count == d.count && c.count == d.count,
          "the sizes and batch counts must agree");
  Require(a.dtype == b.dtype && c.dtype == d.dtype && InTypeTable(operation, a.dtype, d.dtype),
          "the types must be in cuBLAS's table");
  Require(!Overlap(d, a) && !Overlap(d, b) &&
              (d.count == 1 || d.stride * static_cast<int64_t>(SizeOf(d.dtype)) >= MatrixExtent(d)),
          "D must not overlap A, B or another D");
  Require(!Overlap(c, d) || (c.data == d.data && c.ld == d.ld && c.stride == d.stride),
          "C must be D, or not overlap it");
}

}  // namespace
}  // namespace cans::sim

namespace sim = cans::sim;

size_t cublasLtGetVersion() { return sim::Setting("CANS_SIM_CUBLAS", 130800); }

const char* cublasLtGetStatusString(cublasStatus_t /*status*/) {
  return "a simulated cuBLAS error";
}

cublasStatus_t cublasLtCreate(cublasLtHandle_t* handle) {
  *handle = new cublasLtContext{sim::CurrentDevice()};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtDestroy(cublasLtHandle_t handle) {
  sim::Require(handle->device == sim::CurrentDevice(), "a handle's device must be current");
  delete handle;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatrixLayoutInit_internal(cublasLtMatrixLayout_t layout, size_t /*size*/,
                                                 cudaDataType type, uint64_t rows, uint64_t cols,
                                                 int64_t ld) {
  return sim::Put(layout, sim::MatrixLayout{.type = type, .rows = rows, .cols = cols, .ld = ld});
}

cublasStatus_t cublasLtMatrixLayoutSetAttribute(cublasLtMatrixLayout_t descriptor,
                                                cublasLtMatrixLayoutAttribute_t attribute,
                                                const void* value, size_t bytes) {
  auto layout = sim::Get<sim::MatrixLayout>(descriptor);
  if (attribute == CUBLASLT_MATRIX_LAYOUT_BATCH_COUNT) {
    sim::Assign(layout.count, value, bytes);
  } else {
    sim::Require(attribute == CUBLASLT_MATRIX_LAYOUT_STRIDED_BATCH_OFFSET, "it is not simulated");
    sim::Assign(layout.stride, value, bytes);
  }
  return sim::Put(descriptor, layout);
}

cublasStatus_t cublasLtMatmulDescInit_internal(cublasLtMatmulDesc_t descriptor, size_t /*size*/,
                                               cublasComputeType_t compute, cudaDataType_t scale) {
  return sim::Put(descriptor, sim::Operation{.compute = compute, .scale = scale});
}

cublasStatus_t cublasLtMatmulDescSetAttribute(cublasLtMatmulDesc_t descriptor,
                                              cublasLtMatmulDescAttributes_t attribute,
                                              const void* value, size_t bytes) {
  auto operation = sim::Get<sim::Operation>(descriptor);
  const bool a = attribute == CUBLASLT_MATMUL_DESC_TRANSA;
  sim::Require(a || attribute == CUBLASLT_MATMUL_DESC_TRANSB, "it is not simulated");
  sim::Assign(a ? operation.op_a : operation.op_b, value, bytes);
  return sim::Put(descriptor, operation);
}

cublasStatus_t cublasLtMatmulPreferenceInit_internal(cublasLtMatmulPreference_t descriptor,
                                                     size_t /*size*/) {
  return sim::Put(descriptor, sim::Preference{});
}

cublasStatus_t cublasLtMatmulPreferenceSetAttribute(cublasLtMatmulPreference_t descriptor,
                                                    cublasLtMatmulPreferenceAttributes_t attribute,
                                                    const void* value, size_t bytes) {
  auto preference = sim::Get<sim::Preference>(descriptor);
  const int operand = attribute - CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES;
  if (operand >= 0 && operand < 4) {
    sim::Assign(preference.alignments[operand], value, bytes);
  } else if (attribute == CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK) {
    sim::Assign(preference.schemes, value, bytes);
  } else {
    sim::Require(attribute == CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, "it is not simulated");
    sim::Assign(preference.workspace, value, bytes);
  }
  return sim::Put(descriptor, preference);
}

cublasStatus_t cublasLtMatmulAlgoGetHeuristic(
    cublasLtHandle_t /*handle*/, cublasLtMatmulDesc_t /*operation*/, cublasLtMatrixLayout_t a,
    cublasLtMatrixLayout_t /*b*/, cublasLtMatrixLayout_t /*c*/, cublasLtMatrixLayout_t /*d*/,
    cublasLtMatmulPreference_t descriptor, int wanted, cublasLtMatmulHeuristicResult_t results[],
    int* found) {
  const auto preference = sim::Get<sim::Preference>(descriptor);
  sim::Require(wanted > 0, "at least one algorithm must be asked for");
  sim::Require((preference.schemes & ~CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE) == 0,
               "sums must stay in f32");
  if (sim::Get<sim::MatrixLayout>(a).type == CUDA_R_16BF && sim::Setting("CANS_SIM_MAJOR", 9) < 8) {
    return CUBLAS_STATUS_NOT_SUPPORTED;
  }
  // The manual allows either way of having no answer.
  if (const int64_t way = sim::Setting("CANS_SIM_NO_ALGORITHM", 0); way != 0) {
    *found = 0;
    return way == 1 ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_NOT_SUPPORTED;
  }
  *found = 1;
  results[0] = {.workspaceSize = preference.workspace, .state = CUBLAS_STATUS_SUCCESS};
  return sim::Put(&results[0].algo, preference);
}

cublasStatus_t cublasLtMatmul(cublasLtHandle_t handle, cublasLtMatmulDesc_t descriptor,
                              const void* alpha, const void* a, cublasLtMatrixLayout_t a_layout,
                              const void* b, cublasLtMatrixLayout_t b_layout, const void* beta,
                              const void* c, cublasLtMatrixLayout_t c_layout, void* d,
                              cublasLtMatrixLayout_t d_layout,
                              const cublasLtMatmulAlgo_t* algorithm, void* workspace,
                              size_t workspace_bytes, cudaStream_t stream) {
  const auto lock = sim::Lock();
  sim::Require(handle->device == sim::CurrentDevice(), "a handle's device must be current");
  const auto operation = sim::Get<sim::Operation>(descriptor);
  const auto needs = sim::Get<sim::Preference>(algorithm);
  sim::Require(
      workspace_bytes >= needs.workspace && reinterpret_cast<uintptr_t>(workspace) % 256 == 0,
      "a workspace needs the algorithm's size, and 256-byte alignment");
  sim::RequireDeviceRange(workspace, workspace_bytes);
  sim::Surrender(workspace, stream);

  const auto scalar = [&](const void* host) {
    return operation.scale == CUDA_R_64F ? *static_cast<const double*>(host)
                                         : *static_cast<const float*>(host);
  };
  const sim::Gemm gemm{sim::OperandOf(a, a_layout, operation.op_a, needs.alignments[0]),
                       sim::OperandOf(b, b_layout, operation.op_b, needs.alignments[1]),
                       sim::OperandOf(c, c_layout, CUBLAS_OP_N, needs.alignments[2]),
                       sim::OperandOf(d, d_layout, CUBLAS_OP_N, needs.alignments[3]),
                       scalar(alpha),
                       scalar(beta),
                       operation.compute == CUBLAS_COMPUTE_32F_FAST_TF32,
                       sim::Setting("CANS_SIM_TRUNCATE", 0) != 0};
  sim::RequireValid(gemm, operation);

  ++sim::counters.gemms;
  if (needs.schemes != CUBLASLT_REDUCTION_SCHEME_NONE) ++sim::counters.split_gemms;
  sim::counters.flops += 2 * gemm.d.count * gemm.d.rows * gemm.d.cols * gemm.a.cols;
  sim::counters.bytes += sim::BytesOf(gemm.a) + sim::BytesOf(gemm.b) + sim::BytesOf(gemm.d) +
                         (gemm.beta == 0 ? 0 : sim::BytesOf(gemm.c));
  const cudaError_t error = sim::Enqueue(stream, [gemm] {
    sim::Multiply(gemm);
    sim::SpoilProduct(gemm.d);
  });
  return error == cudaSuccess ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_EXECUTION_FAILED;
}
