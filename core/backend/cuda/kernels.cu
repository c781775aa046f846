// Every kernel is a functor of (matrix, index), with no shared memory and no barrier, so that the
// simulator in the tests runs these same bodies.

#include "core/backend/cuda/kernels.h"

#include <cuda_runtime.h>

#include <algorithm>
#include <cub/device/device_segmented_reduce.cuh>

#define CANS_CUDA_TRY(call)                                                   \
  do {                                                                        \
    if (const cudaError_t error = (call); error != cudaSuccess) return error; \
  } while (false)

namespace cans::cuda {
namespace {

template <typename Body>
__global__ void ForEachKernel(Body body, int64_t size) {
  const int64_t stride = static_cast<int64_t>(gridDim.x) * blockDim.x;
  for (int64_t i = static_cast<int64_t>(blockIdx.x) * blockDim.x + threadIdx.x; i < size;
       i += stride) {
    body(blockIdx.y, i);
  }
}

// Runs body(matrix, index) for each matrix and each index below `size`.
template <typename Body>
cudaError_t ForEach(const KernelContext& context, int64_t size, Body body) {
  const int64_t threads = size < 256 ? 32 : 256;
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(std::min<int64_t>((size + threads - 1) / threads, 4096), context.count);
  config.blockDim = dim3(threads);
  config.stream = context.stream;
  return cudaLaunchKernelEx(&config, ForEachKernel<Body>, body, size);
}

template <typename Real>
__device__ Real Load(const DeviceMatrices& m, int64_t matrix, int64_t index) {
  const int64_t at = matrix * m.rows * m.cols + index;
  if (m.dtype == DType::kBF16) return Widen(static_cast<const BF16*>(m.data)[at]);
  if (m.dtype == DType::kF16) return Widen(static_cast<const F16*>(m.data)[at]);
  if (m.dtype == DType::kF32) return static_cast<const float*>(m.data)[at];
  return static_cast<Real>(static_cast<const double*>(m.data)[at]);
}

template <typename Real>
__device__ void Store(const DeviceMatrices& m, int64_t matrix, int64_t index, Real value) {
  const int64_t at = matrix * m.rows * m.cols + index;
  if (m.dtype == DType::kBF16) static_cast<BF16*>(m.data)[at] = Narrow<BF16>(value);
  if (m.dtype == DType::kF16) static_cast<F16*>(m.data)[at] = Narrow<F16>(value);
  if (m.dtype == DType::kF32) static_cast<float*>(m.data)[at] = Narrow<float>(value);
  if (m.dtype == DType::kF64) static_cast<double*>(m.data)[at] = value;
}

__device__ bool IsFinite(double value) { return value * 0 == 0; }

__device__ double Read(const ImportSource& source, int64_t matrix, int64_t index) {
  const double first = source.weight * Load<double>(source.first, matrix, index);
  if (source.second.data == nullptr) return first;
  return first + source.second_weight * Load<double>(source.second, matrix, index);
}

// Each thread folds a strided share of one matrix's terms. CUB then folds the shares.
template <typename Term, bool kMax>
struct Fold {
  KernelContext context;
  int64_t size;
  Term term;
  __device__ void operator()(int64_t matrix, int64_t share) const {
    double total = 0;
    for (int64_t i = share; i < size; i += context.partials_each) {
      const double value = term(matrix, i);
      total = kMax ? fmax(total, value) : total + value;
    }
    context.partials[matrix * context.partials_each + share] = total;
  }
};

// Sets context.totals to each matrix's sum, or maximum, of term(matrix, index).
template <bool kMax, typename Term>
cudaError_t Reduce(const KernelContext& c, int64_t size, Term term) {
  CANS_CUDA_TRY(ForEach(c, c.partials_each, Fold<Term, kMax>{c, size, term}));
  size_t bytes = kReduceScratchBytes;
  if constexpr (kMax) {
    return cub::DeviceSegmentedReduce::Max(c.reduce_scratch, bytes, c.partials, c.totals, c.count,
                                           c.offsets, c.offsets + 1, c.stream);
  } else {
    return cub::DeviceSegmentedReduce::Sum(c.reduce_scratch, bytes, c.partials, c.totals, c.count,
                                           c.offsets, c.offsets + 1, c.stream);
  }
}

struct ResetState {
  KernelContext context;
  __device__ void operator()(int matrix, int64_t /*index*/) const {
    context.states[matrix] = MatrixState{};
    context.offsets[matrix + 1] = (matrix + 1) * context.partials_each;
    if (matrix == 0) context.offsets[0] = 0;
  }
};

struct Magnitude {
  ImportSource source;
  __device__ double operator()(int64_t matrix, int64_t index) const {
    const double value = Read(source, matrix, index);
    return IsFinite(value) ? fabs(value) : HUGE_VAL;
  }
};

struct Classify {
  KernelContext context;
  __device__ void operator()(int64_t matrix, int64_t /*index*/) const {
    MatrixState& state = context.states[matrix];
    const double largest = context.totals[matrix];
    state.zero = largest == 0;
    state.input_finite = state.input_finite && IsFinite(largest);
    context.multipliers[matrix] =
        state.zero || !state.input_finite ? Multiplier{} : UnitMultiplier(largest);
  }
};

struct ScaledSquare {
  ImportSource source;
  const Multiplier* multipliers;
  __device__ double operator()(int64_t matrix, int64_t index) const {
    const double value =
        Read(source, matrix, index) * multipliers[matrix].first * multipliers[matrix].second;
    return value * value;
  }
};

struct ChooseScale {
  KernelContext context;
  Scaling scaling;
  __device__ void operator()(int64_t matrix, int64_t /*index*/) const {
    MatrixState& state = context.states[matrix];
    Multiplier& multiplier = context.multipliers[matrix];
    if (!state.zero && state.input_finite) {
      const double norm = sqrt(context.totals[matrix]);
      state.damping = Damping(scaling, multiplier, norm);
      multiplier = FinalMultiplier(scaling, multiplier, norm);
    }
    state.divisor = 1 / multiplier.first / multiplier.second;
  }
};

struct Pad {
  KernelContext context;
  ImportSource source;
  DeviceMatrices out;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    const int64_t row = index / out.cols;
    const int64_t col = index % out.cols;
    double value = 0;
    if (row < source.first.rows && col < source.first.cols && context.states[matrix].input_finite) {
      const Multiplier multiplier = context.multipliers[matrix];
      value = Read(source, matrix, row * source.first.cols + col) * multiplier.first *
              multiplier.second;
    }
    Store(out, matrix, index, value);
  }
};

struct Unpad {
  MatrixState* states;
  DeviceMatrices padded, out;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    Store(out, matrix, index,
          states[matrix].damping *
              Load<double>(padded, matrix, index / out.cols * padded.cols + index % out.cols));
    if (!IsFinite(Load<double>(out, matrix, index))) states[matrix].output_finite = false;
  }
};

template <typename Real>
struct ApplyEpilogue {
  const MatrixState* states;
  Epilogue e;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    Real value =
        static_cast<Real>(e.alpha.For(states[matrix])) * Load<Real>(e.value, matrix, index);
    if (e.addend.data != nullptr) {
      value += static_cast<Real>(e.beta.For(states[matrix])) * Load<Real>(e.addend, matrix, index);
    }
    if (e.identity != 0 && index % (e.out.cols + 1) == 0 && index / e.out.cols < e.order) {
      value += static_cast<Real>(e.identity);
    }
    Store(e.out, matrix, index, value);
  }
};

// With Kahan's compensation, which f64 needs.
struct ColumnSquares {
  DeviceMatrices tall, gram;
  bool wide;
  __device__ void operator()(int64_t matrix, int64_t col) const {
    double total = 0;
    double lost = 0;
    for (int64_t k = 0; k < (wide ? tall.cols : tall.rows); ++k) {
      const auto value =
          Load<double>(tall, matrix, wide ? col * tall.cols + k : k * tall.cols + col);
      const double term = value * value + lost;
      const double next = total + term;
      lost = term - (next - total);
      total = next;
    }
    Store(gram, matrix, col * (gram.cols + 1), total);
  }
};

struct PerturbElement {
  const MatrixState* states;
  DeviceMatrices matrices;
  int64_t cols;
  Noise noise;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    if (states[matrix].zero || !states[matrix].input_finite) return;
    const int64_t at = index / cols * matrices.cols + index % cols;
    Store(matrices, matrix, at,
          noise.AddTo(Load<double>(matrices, matrix, at), states[matrix], index / cols,
                      index % cols));
  }
};

struct ChooseUnit {
  KernelContext context;
  __device__ void operator()(int64_t matrix, int64_t /*index*/) const {
    MatrixState& state = context.states[matrix];
    const double largest = context.totals[matrix];
    state.zero = largest == 0;
    const Multiplier unit =
        state.zero || !IsFinite(largest) ? Multiplier{} : UnitMultiplier(largest);
    context.multipliers[matrix] = unit;
    state.divisor = state.divisor / unit.first / unit.second;
  }
};

struct ScaleElement {
  const Multiplier* multipliers;
  DeviceMatrices matrices;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    const Multiplier unit = multipliers[matrix];
    Store(matrices, matrix, index,
          Load<double>(matrices, matrix, index) * unit.first * unit.second);
  }
};

struct RoundElement {
  DeviceMatrices matrices;
  DType dtype;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    auto value = Load<double>(matrices, matrix, index);
    if (dtype == DType::kBF16) value = Widen(Narrow<BF16>(value));
    if (dtype == DType::kF16) value = Widen(Narrow<F16>(value));
    if (dtype == DType::kF32) value = Narrow<float>(value);
    Store(matrices, matrix, index, value);
  }
};

// Relative to the first, so that the sum for a matrix near the identity loses no digits.
struct DiagonalOffset {
  DeviceMatrices square;
  __device__ double operator()(int64_t matrix, int64_t i) const {
    return Load<double>(square, matrix, i * (square.cols + 1)) - Load<double>(square, matrix, 0);
  }
};

struct SetMean {
  KernelContext context;
  DeviceMatrices square;
  double order;
  __device__ void operator()(int64_t matrix, int64_t /*index*/) const {
    context.states[matrix].mean = Load<double>(square, matrix, 0) + context.totals[matrix] / order;
  }
};

// Over the first `order` rows alone: the padding's diagonal has no mean to take away.
struct SquaredDeviation {
  const MatrixState* states;
  DeviceMatrices square;
  __device__ double operator()(int64_t matrix, int64_t index) const {
    const double shift = index % (square.cols + 1) == 0 ? states[matrix].mean : 0;
    const double value = Load<double>(square, matrix, index) - shift;
    return value * value;
  }
};

struct SetSpread {
  KernelContext context;
  int64_t order;
  int root;
  __device__ void operator()(int64_t matrix, int64_t /*index*/) const {
    MatrixState& state = context.states[matrix];
    state.spread = sqrt(context.totals[matrix]);
    if (root != 0) state.factor = GelfandFactor(state, order, root);
  }
};

int64_t Size(const DeviceMatrices& m) { return m.rows * m.cols; }

}  // namespace

cudaError_t Reset(const KernelContext& context) { return ForEach(context, 1, ResetState{context}); }

cudaError_t Import(const KernelContext& context, const ImportSource& source, const Scaling& scaling,
                   DeviceMatrices out) {
  CANS_CUDA_TRY(Reduce<true>(context, Size(source.first), Magnitude{source}));
  CANS_CUDA_TRY(ForEach(context, 1, Classify{context}));
  CANS_CUDA_TRY(
      Reduce<false>(context, Size(source.first), ScaledSquare{source, context.multipliers}));
  CANS_CUDA_TRY(ForEach(context, 1, ChooseScale{context, scaling}));
  return ForEach(context, Size(out), Pad{context, source, out});
}

cudaError_t Export(const KernelContext& context, DeviceMatrices padded, DeviceMatrices out) {
  return ForEach(context, Size(out), Unpad{context.states, padded, out});
}

cudaError_t Finish(const KernelContext& context, const Epilogue& epilogue) {
  const int64_t size = Size(epilogue.out);
  return epilogue.out.dtype == DType::kF64
             ? ForEach(context, size, ApplyEpilogue<double>{context.states, epilogue})
             : ForEach(context, size, ApplyEpilogue<float>{context.states, epilogue});
}

cudaError_t SumColumnSquares(const KernelContext& context, DeviceMatrices tall, bool wide,
                             DeviceMatrices gram) {
  return ForEach(context, gram.cols, ColumnSquares{tall, gram, wide});
}

cudaError_t AddNoise(const KernelContext& context, DeviceMatrices matrices, int64_t rows,
                     int64_t cols, const Noise& noise) {
  return ForEach(context, rows * cols, PerturbElement{context.states, matrices, cols, noise});
}

cudaError_t ScaleToUnit(const KernelContext& context, DeviceMatrices matrices) {
  CANS_CUDA_TRY(Reduce<true>(context, Size(matrices), Magnitude{{matrices, {}, 1, 0}}));
  CANS_CUDA_TRY(ForEach(context, 1, ChooseUnit{context}));
  return ForEach(context, Size(matrices), ScaleElement{context.multipliers, matrices});
}

cudaError_t RoundTo(const KernelContext& context, DeviceMatrices matrices, DType dtype) {
  return ForEach(context, Size(matrices), RoundElement{matrices, dtype});
}

cudaError_t MeasureSpectrum(const KernelContext& context, DeviceMatrices square, int64_t order,
                            int root) {
  CANS_CUDA_TRY(Reduce<false>(context, order, DiagonalOffset{square}));
  CANS_CUDA_TRY(ForEach(context, 1, SetMean{context, square, static_cast<double>(order)}));
  CANS_CUDA_TRY(
      Reduce<false>(context, order * square.cols, SquaredDeviation{context.states, square}));
  return ForEach(context, 1, SetSpread{context, order, root});
}

}  // namespace cans::cuda
