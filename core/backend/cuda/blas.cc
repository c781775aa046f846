#include "core/backend/cuda/blas.h"

#include "core/base/status.h"

namespace cans::cuda {
namespace {

constexpr uint64_t kBlasWorkspaceBytes = uint64_t{32} << 20;  // What it asks for from Hopper on.
// Of every block of a padded matrix. Left unsaid, cuBLAS would take it to be 256.
constexpr uint32_t kOperandAlignment = 16;

cudaDataType_t CudaType(DType dtype) {
  constexpr cudaDataType_t kTypes[] = {CUDA_R_16BF, CUDA_R_16F, CUDA_R_32F, CUDA_R_64F};
  return kTypes[static_cast<int>(dtype)];
}

cublasComputeType_t ComputeType(Precision precision) {
  if (precision == Precision::kF64) return CUBLAS_COMPUTE_64F;
  return precision == Precision::kTF32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F;
}

// The value's type must be the one that cublasLt.h gives for the attribute.
template <typename Setter, typename Descriptor, typename Attribute, typename Value>
absl::Status Set(Setter setter, Descriptor& descriptor, Attribute attribute, Value value) {
  return Check(setter(&descriptor, attribute, &value, sizeof(value)), "a cuBLASLt attribute");
}

// cuBLAS is column-major, so it sees a row-major matrix transposed.
bool IsRowMajor(const DeviceMatrices& m) { return m.row_step != 1; }

absl::Status Describe(const DeviceMatrices& view, int32_t count,
                      cublasLtMatrixLayoutOpaque_t& layout) {
  const DeviceMatrices m = IsRowMajor(view) ? view.Transposed() : view;
  CANS_RETURN_IF_ERROR(
      Check(cublasLtMatrixLayoutInit(&layout, CudaType(m.dtype), m.rows, m.cols, m.col_step),
            "cublasLtMatrixLayoutInit"));
  const auto setter = cublasLtMatrixLayoutSetAttribute;
  CANS_RETURN_IF_ERROR(Set(setter, layout, CUBLASLT_MATRIX_LAYOUT_BATCH_COUNT, count));
  return Set(setter, layout, CUBLASLT_MATRIX_LAYOUT_STRIDED_BATCH_OFFSET, m.matrix_step);
}

absl::Status Describe(const Product& product, Precision precision,
                      cublasLtMatmulDescOpaque_t& operation) {
  const cudaDataType_t scalars = precision == Precision::kF64 ? CUDA_R_64F : CUDA_R_32F;
  CANS_RETURN_IF_ERROR(Check(cublasLtMatmulDescInit(&operation, ComputeType(precision), scalars),
                             "cublasLtMatmulDescInit"));
  const auto op = [](const DeviceMatrices& m) -> int32_t {
    return IsRowMajor(m) ? CUBLAS_OP_T : CUBLAS_OP_N;
  };
  const auto setter = cublasLtMatmulDescSetAttribute;
  CANS_RETURN_IF_ERROR(Set(setter, operation, CUBLASLT_MATMUL_DESC_TRANSA, op(product.left)));
  return Set(setter, operation, CUBLASLT_MATMUL_DESC_TRANSB, op(product.right));
}

absl::Status Prefer(bool split_sums, cublasLtMatmulPreferenceOpaque_t& preference) {
  CANS_RETURN_IF_ERROR(
      Check(cublasLtMatmulPreferenceInit(&preference), "cublasLtMatmulPreferenceInit"));
  const auto setter = cublasLtMatmulPreferenceSetAttribute;
  for (const auto attribute :
       {CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_B_BYTES,
        CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_C_BYTES, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_D_BYTES}) {
    CANS_RETURN_IF_ERROR(Set(setter, preference, attribute, kOperandAlignment));
  }
  // The other two schemes join the parts of a split sum in the result's type.
  const uint32_t schemes =
      split_sums ? CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE : CUBLASLT_REDUCTION_SCHEME_NONE;
  CANS_RETURN_IF_ERROR(
      Set(setter, preference, CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK, schemes));
  return Set(setter, preference, CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, kBlasWorkspaceBytes);
}

}  // namespace

absl::StatusOr<Blas> Blas::Create(bool split_sums) {
  Blas blas;
  blas.split_sums_ = split_sums;
  CANS_RETURN_IF_ERROR(Open(blas.workspace_, "cudaMalloc", cudaMalloc, kBlasWorkspaceBytes));
  CANS_RETURN_IF_ERROR(Open(blas.handle_, "cublasLtCreate", cublasLtCreate));
  return blas;
}

absl::Status Blas::Multiply(const KernelContext& context, Precision precision,
                            Product product) const {
  if (!product.addend.exists()) {
    product.addend = product.out;
    product.beta = 0;
  }
  if (IsRowMajor(product.out)) {
    product = {product.right.Transposed(),
               product.left.Transposed(),
               product.addend.Transposed(),
               product.out.Transposed(),
               product.alpha,
               product.beta};
  }
  cublasLtMatmulDescOpaque_t operation;
  cublasLtMatrixLayoutOpaque_t left, right, out;
  cublasLtMatmulPreferenceOpaque_t preference;
  CANS_RETURN_IF_ERROR(Describe(product, precision, operation));
  CANS_RETURN_IF_ERROR(Describe(product.left, context.count, left));
  CANS_RETURN_IF_ERROR(Describe(product.right, context.count, right));
  CANS_RETURN_IF_ERROR(Describe(product.out, context.count, out));
  CANS_RETURN_IF_ERROR(Prefer(split_sums_, preference));

  // cuBLAS keeps these answers in a cache of its own.
  cublasLtMatmulHeuristicResult_t choice;
  int found = 0;
  const cublasStatus_t asked = cublasLtMatmulAlgoGetHeuristic(
      handle_.get(), &operation, &left, &right, &out, &out, &preference, 1, &choice, &found);
  // Left to choose by itself, cuBLAS might split a sum, and join its parts in 16 bits.
  if (asked == CUBLAS_STATUS_NOT_SUPPORTED || (asked == CUBLAS_STATUS_SUCCESS && found == 0)) {
    return Check(MultiplyPlainly(context, product), "the plain product's kernel");
  }
  CANS_RETURN_IF_ERROR(Check(asked, "cublasLtMatmulAlgoGetHeuristic"));

  const double doubles[] = {product.alpha, product.beta};
  const float floats[] = {static_cast<float>(product.alpha), static_cast<float>(product.beta)};
  const auto scalar = [&](int i) -> const void* {
    return precision == Precision::kF64 ? static_cast<const void*>(&doubles[i]) : &floats[i];
  };
  return Check(cublasLtMatmul(handle_.get(), &operation, scalar(0), product.left.data, &left,
                              product.right.data, &right, scalar(1), product.addend.data, &out,
                              product.out.data, &out, &choice.algo, workspace_.get(),
                              kBlasWorkspaceBytes, context.stream),
               "cublasLtMatmul");
}

}  // namespace cans::cuda
