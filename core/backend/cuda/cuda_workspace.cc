#include "core/backend/cuda/cuda_workspace.h"

#include <algorithm>
#include <cstring>

#include "core/base/status.h"

namespace cans::cuda {
namespace {

// cuBLAS may add a sum's terms one after another. Beyond this many, that biases a Gram matrix by
// more than the tolerance, where the residual cannot show it. So a longer sum takes several calls.
constexpr int64_t kMaxTerms = 1024;

cudaDataType_t CudaType(DType dtype) {
  constexpr cudaDataType_t kTypes[] = {CUDA_R_16BF, CUDA_R_16F, CUDA_R_32F, CUDA_R_64F};
  return kTypes[static_cast<int>(dtype)];
}

cublasComputeType_t ComputeType(Precision precision) {
  if (precision == Precision::kF64) return CUBLAS_COMPUTE_64F;
  return precision == Precision::kTF32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F;
}

std::byte* BytesOf(const DeviceMatrices& matrices) {
  return static_cast<std::byte*>(matrices.data);
}

}  // namespace

CudaWorkspace::CudaWorkspace(const Layout& layout, int count, std::byte* memory,
                             StreamContext& stream)
    : layout_(layout), arena_(layout, count, memory), stream_(stream), states_(count) {
  arena_.context.stream = stream.handle();
  Do([&] { return Check(Reset(arena_.context), "the reset kernel"); });
}

void CudaWorkspace::Upload(Matrix out, const HostMatrices& source, const Scaling& scaling) {
  Do([&] {
    ImportSource raw{arena_.transfer, {}, source.weight, source.second_weight};
    CANS_RETURN_IF_ERROR(stream_.Send(source.first, host_bytes(), BytesOf(raw.first)));
    if (!source.second.empty()) {
      raw.second = arena_.second_transfer;
      CANS_RETURN_IF_ERROR(stream_.Send(source.second, host_bytes(), BytesOf(raw.second)));
    }
    return Check(Import(arena_.context, raw, scaling, arena_[out]), "the import kernels");
  });
}

void CudaWorkspace::Multiply(Matrix a, Matrix b, const Update& update) {
  if (update.compensated) return Unsupported();
  Do([&] {
    const DeviceMatrices& out = arena_[update.out];
    const bool tall = IsTall(update.out);
    // cuBLAS has one alpha and one beta for the whole batch, and cannot add an identity.
    const bool fused = update.alpha.power == 0 && update.beta.power == 0 && update.identity == 0 &&
                       (!update.addend || arena_[*update.addend].dtype == out.dtype);
    if (!fused) {
      const DeviceMatrices product{arena_.product.data, arena_.product.dtype, out.rows, out.cols};
      CANS_RETURN_IF_ERROR(Gemm(a, b, tall, 1, 0, product));
      return RunEpilogue(product, update);
    }
    if (update.addend && *update.addend != update.out) {
      const size_t bytes = states_.size() * out.rows * out.cols * SizeOf(out.dtype);
      CANS_RETURN_IF_ERROR(Check(cudaMemcpyAsync(out.data, arena_[*update.addend].data, bytes,
                                                 cudaMemcpyDeviceToDevice, stream_.handle()),
                                 "cudaMemcpyAsync"));
    }
    return Gemm(a, b, tall, update.alpha.value, update.addend ? update.beta.value : 0, out);
  });
}

void CudaWorkspace::Combine(Matrix a, const Update& update) {
  Do([&] { return RunEpilogue(arena_[a], update); });
}

void CudaWorkspace::RefineDiagonal(Matrix tall, Matrix gram) {
  Do([&] {
    return Check(SumColumnSquares(arena_.context, arena_[tall], layout_.transposed, arena_[gram]),
                 "the diagonal kernel");
  });
}

void CudaWorkspace::Perturb(Matrix tall, const Noise& noise) {
  Do([&] {
    return Check(
        AddNoise(arena_.context, arena_[tall], arena_.transfer.rows, arena_.transfer.cols, noise),
        "the noise kernel");
  });
}

void CudaWorkspace::Rescale(Matrix tall) {
  Do([&] { return Check(ScaleToUnit(arena_.context, arena_[tall]), "the scaling kernels"); });
}

void CudaWorkspace::Round(Matrix tall) {
  Do([&] {
    return Check(RoundTo(arena_.context, arena_[tall], layout_.dtype), "the rounding kernel");
  });
}

void CudaWorkspace::Normalize(Matrix square, int root) {
  Do([&] {
    return Check(MeasureSpectrum(arena_.context, arena_[square], layout_.cols, root),
                 "the norm kernels");
  });
}

Workspace::States CudaWorkspace::Download(Matrix tall, std::span<std::byte* const> destinations) {
  Do([&] {
    return Check(Export(arena_.context, arena_[tall], arena_.transfer), "the export kernel");
  });
  return Fetch(destinations);
}

void CudaWorkspace::Do(absl::FunctionRef<absl::Status()> operation) {
  if (!status_.ok()) return;
  status_ = operation();
  if (status_.ok()) return;
  // cuBLAS hides the cause of a failure. If it is a sticky error, the stream names it.
  if (absl::Status cause = stream_.Wait(); absl::IsUnavailable(cause)) status_ = std::move(cause);
}

void CudaWorkspace::Unsupported() {
  Do([] { return absl::InternalError("the CUDA backend was asked for a rational step"); });
}

// cuBLAS is column-major, so it sees each of our row-major buffers transposed. To it, a square
// buffer holds Mᵀ, and a tall one holds Xᵀ, or X itself if the host's matrices are wide.
absl::Status CudaWorkspace::Gemm(Matrix a, Matrix b, bool tall, double alpha, double beta,
                                 const DeviceMatrices& out) {
  const bool wide = layout_.transposed && IsTall(a);
  const DeviceMatrices& left = arena_[wide && tall ? a : b];
  const DeviceMatrices& right = arena_[wide && tall ? b : a];
  const cublasOperation_t left_op = wide && !tall ? CUBLAS_OP_T : CUBLAS_OP_N;
  const cublasOperation_t right_op = wide == tall ? CUBLAS_OP_T : CUBLAS_OP_N;
  const int64_t depth = left_op == CUBLAS_OP_T ? left.cols : left.rows;
  const int64_t run = out.dtype >= DType::kF32 && !tall ? kMaxTerms : depth;

  const double doubles[] = {alpha, beta, 1};
  const float floats[] = {static_cast<float>(alpha), static_cast<float>(beta), 1};
  const auto scalar = [&](int i) -> const void* {
    return layout_.precision == Precision::kF64 ? static_cast<const void*>(&doubles[i])
                                                : &floats[i];
  };
  const auto narrow = [](int64_t size) { return static_cast<int>(size); };
  for (int64_t first = 0; first < depth; first += run) {
    const auto from = [&](const DeviceMatrices& m, bool terms_are_columns) {
      return BytesOf(m) + first * (terms_are_columns ? 1 : m.cols) * SizeOf(m.dtype);
    };
    CANS_RETURN_IF_ERROR(Check(
        cublasGemmStridedBatchedEx(
            stream_.blas(), left_op, right_op, narrow(out.cols), narrow(out.rows),
            narrow(std::min(run, depth - first)), scalar(0), from(left, left_op == CUBLAS_OP_T),
            CudaType(left.dtype), narrow(left.cols), left.rows * left.cols,
            from(right, right_op == CUBLAS_OP_N), CudaType(right.dtype), narrow(right.cols),
            right.rows * right.cols, scalar(first == 0 ? 1 : 2), out.data, CudaType(out.dtype),
            narrow(out.cols), out.rows * out.cols, arena_.context.count,
            ComputeType(layout_.precision), CUBLAS_GEMM_DEFAULT),
        "cublasGemmStridedBatchedEx"));
  }
  return absl::OkStatus();
}

absl::Status CudaWorkspace::RunEpilogue(const DeviceMatrices& value, const Update& update) {
  const Epilogue epilogue{.value = value,
                          .addend = update.addend ? arena_[*update.addend] : DeviceMatrices{},
                          .out = arena_[update.out],
                          .alpha = update.alpha,
                          .beta = update.beta,
                          .identity = update.identity,
                          .order = layout_.cols};
  return Check(Finish(arena_.context, epilogue), "the epilogue kernel");
}

Workspace::States CudaWorkspace::Fetch(std::span<std::byte* const> destinations) {
  const auto* const base = reinterpret_cast<const std::byte*>(arena_.context.states);
  const size_t state_bytes = states_.size() * sizeof(MatrixState);
  const auto first = static_cast<size_t>(BytesOf(arena_.transfer) - base);
  const size_t each = host_bytes();
  const auto scatter = [&](size_t offset, std::span<const std::byte> piece) {
    const size_t end = offset + piece.size();
    if (offset < state_bytes) {
      std::memcpy(reinterpret_cast<std::byte*>(states_.data()) + offset, piece.data(),
                  std::min(end, state_bytes) - offset);
    }
    for (size_t at = std::max(offset, first); at < end;) {
      const size_t member = (at - first) / each;
      const size_t within = (at - first) % each;
      const size_t length = std::min(each - within, end - at);
      if (states_[member].has_result())
        std::memcpy(destinations[member] + within, &piece[at - offset], length);
      at += length;
    }
  };
  Do([&] { return stream_.Receive(base, first + destinations.size() * each, scatter); });
  if (!status_.ok()) return status_;
  return std::span<const MatrixState>(states_);
}

}  // namespace cans::cuda
