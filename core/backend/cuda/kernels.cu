#include "core/backend/cuda/kernels.h"

#include "core/backend/cuda/device.cuh"

namespace cans::cuda {
namespace {

CANS_INLINE void operator+=(Totals& totals, const Totals& more) {
  for (int i = 0; i < 3; ++i) totals.of[i] += more.of[i];
}

template <typename Term>
CANS_INLINE Totals SumShare(const Term& term, int64_t matrix, int64_t size, int64_t share,
                            int64_t shares) {
  Totals totals = {};
  for (int64_t i = share; i < size; i += shares) totals += term(matrix, i);
  return totals;
}

// One level of a reduction: `each` partial sums for each matrix.
struct Partials {
  Totals* data;
  int64_t each;
  __device__ Totals& operator()(int64_t matrix, int64_t index) const {
    CANS_ON_ACCESS(sizeof(Totals));
    return data[matrix * each + index];
  }
};

template <typename Term>
struct Fold {
  Term term;
  int64_t size;
  Partials out;
  __device__ void operator()(int64_t matrix, int64_t share) const {
    out(matrix, share) = SumShare(term, matrix, size, share, out.each);
  }
};

template <typename Use>
struct FoldLast {
  Partials partials;
  Use use;
  __device__ void operator()(int64_t matrix, int64_t /*index*/) const {
    use(matrix, SumShare(partials, matrix, partials.each, 0, 1));
  }
};

// Calls use(matrix, the totals of term(matrix, index)). The first level fills the device. The order
// of the sums is fixed, so that a batch always gives the same bits.
template <typename Term, typename Use>
cudaError_t Reduce(const KernelContext& c, int64_t size, Term term, Use use) {
  Partials level{c.partials, std::clamp<int64_t>(size / kFanIn, 1, c.threads_each)};
  CANS_CUDA_TRY(ForEach(c, level.each, Fold<Term>{term, size, level}));
  Totals* other = c.partials + c.count * c.threads_each;
  while (level.each > 2 * kFanIn) {
    const Partials next{other, level.each / kFanIn};
    CANS_CUDA_TRY(ForEach(c, next.each, Fold<Partials>{level, level.each, next}));
    other = level.data;
    level = next;
  }
  return ForEach(c, 1, FoldLast<Use>{level, use});
}

__device__ double Read(const ImportSource& source, int64_t matrix, int64_t index) {
  const double first = source.weight * Load<double>(source.first, matrix, index);
  if (!source.second.exists()) return first;
  return first + source.second_weight * Load<double>(source.second, matrix, index);
}

// Blue's norm, which takes one pass at any scale: the squares of tiny, ordinary and huge entries
// are summed apart, each scaled into range.
constexpr double kHugeEntry = 0x1p400;
constexpr double kRangeShift = 0x1p600;

struct ScaledSquares {
  ImportSource source;
  __device__ Totals operator()(int64_t matrix, int64_t index) const {
    const double x = fabs(Read(source, matrix, index));
    if (x < 1 / kHugeEntry) return {{(x * kRangeShift) * (x * kRangeShift), 0, 0}};
    if (x > kHugeEntry) return {{0, 0, (x / kRangeShift) * (x / kRangeShift)}};
    return {{0, x * x, 0}};
  }
};

// The Frobenius norm of the matrix times `unit`.
struct ScaledNorm {
  double norm, unit;
};

__device__ ScaledNorm NormOf(const Totals& squares) {
  const auto [tiny, ordinary, huge] = squares.of;
  if (huge != 0) return {sqrt(huge + ordinary / kRangeShift / kRangeShift), 1 / kRangeShift};
  if (ordinary != 0) return {sqrt(ordinary + tiny / kRangeShift / kRangeShift), 1};
  return {sqrt(tiny), kRangeShift};
}

struct ChooseScale {
  KernelContext context;
  Scaling scaling;
  __device__ void operator()(int64_t matrix, const Totals& squares) const {
    MatrixState& state = context.states[matrix];
    const auto [norm, unit] = NormOf(squares);
    state.zero = norm == 0;
    state.input_finite = state.input_finite && IsFinite(norm);
    Multiplier multiplier;
    if (!state.zero && state.input_finite) {
      SetDamping(scaling, {unit, 1}, norm, state);
      multiplier = FinalMultiplier(scaling, {unit, 1}, norm);
    }
    context.multipliers[matrix] = multiplier;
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
      value =
          Read(source, matrix, source.first.At(row, col)) * multiplier.first * multiplier.second;
    }
    Store(out, matrix, index, value);
  }
};

struct Unpad {
  MatrixState* states;
  DeviceMatrices padded, out;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    const auto value = Load<double>(padded, matrix, padded.At(index / out.cols, index % out.cols));
    if (!IsFinite(Store(out, matrix, index, states[matrix].damping * value))) {
      states[matrix].output_finite = false;
    }
  }
};

// Kahan's, which f64 needs.
struct CompensatedSum {
  __device__ void Add(double value) {
    const double term = value + lost;
    const double next = total + term;
    lost = term - (next - total);
    total = next;
  }

  double total = 0;
  double lost = 0;
};

struct SquaresOfShare {
  DeviceMatrices wide, partials;
  RowShares parts;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    const auto [row, share] = parts[index];
    CompensatedSum sum;
    for (int64_t col = share; col < wide.cols; col += parts.shares) {
      const auto value = Load<double>(wide, matrix, wide.At(row, col));
      sum.Add(value * value);
    }
    Store(partials, matrix, partials.At(share, row), sum.total);
  }
};

struct SetDiagonal {
  DeviceMatrices partials, gram;
  __device__ void operator()(int64_t matrix, int64_t row) const {
    CompensatedSum sum;
    for (int64_t share = 0; share < partials.rows; ++share) {
      sum.Add(Load<double>(partials, matrix, partials.At(share, row)));
    }
    Store(gram, matrix, gram.At(row, row), sum.total);
  }
};

struct PerturbElement {
  const MatrixState* states;
  DeviceMatrices matrices;
  int64_t cols;
  Noise noise;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    if (states[matrix].zero || !states[matrix].input_finite) return;
    const int64_t at = matrices.At(index / cols, index % cols);
    Store(matrices, matrix, at,
          noise.AddTo(Load<double>(matrices, matrix, at), states[matrix], index / cols,
                      index % cols));
  }
};

struct ChooseUnit {
  KernelContext context;
  __device__ void operator()(int64_t matrix, const Totals& squares) const {
    MatrixState& state = context.states[matrix];
    const auto [norm, unit] = NormOf(squares);
    state.zero = norm == 0;
    Multiplier multiplier;
    if (!state.zero && IsFinite(norm)) {
      const Multiplier rest = UnitMultiplier(norm);
      multiplier = {unit, rest.first * rest.second};
    }
    context.multipliers[matrix] = multiplier;
    state.divisor = state.divisor / multiplier.second / multiplier.first;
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

// The diagonal is taken relative to its first entry, so that a matrix near the identity loses no
// digits.
struct Moments {
  DeviceMatrices square;
  __device__ Totals operator()(int64_t matrix, int64_t index) const {
    const auto value = Load<double>(square, matrix, index);
    if (index % (square.cols + 1) != 0) return {{0, 0, value * value}};
    const double offset = value - Load<double>(square, matrix, 0);
    return {{offset, offset * offset, 0}};
  }
};

struct SetSpectrum {
  MatrixState* states;
  DeviceMatrices square;
  int64_t order;
  int root;
  __device__ void operator()(int64_t matrix, const Totals& moments) const {
    const auto [offsets, squared_offsets, off_diagonal] = moments.of;
    const double mean_offset = offsets / static_cast<double>(order);
    MatrixState& state = states[matrix];
    state.mean = Load<double>(square, matrix, 0) + mean_offset;
    state.spread = sqrt(off_diagonal + fabs(squared_offsets - offsets * mean_offset));
    if (root != 0) state.factor = GelfandFactor(state, order, root);
  }
};

}  // namespace

cudaError_t Import(const KernelContext& context, const ImportSource& source, const Scaling& scaling,
                   DeviceMatrices out) {
  CANS_CUDA_TRY(
      Reduce(context, source.first.size(), ScaledSquares{source}, ChooseScale{context, scaling}));
  return ForEach(context, out.size(), Pad{context, source, out});
}

cudaError_t Export(const KernelContext& context, DeviceMatrices padded, DeviceMatrices out) {
  return ForEach(context, out.size(), Unpad{context.states, padded, out});
}

cudaError_t SumRowSquares(const KernelContext& context, DeviceMatrices wide, DeviceMatrices gram,
                          void* scratch) {
  constexpr int64_t kMaxShares = 1024;  // One thread adds up a row's shares.
  const int64_t most = std::min<int64_t>(wide.cols / sizeof(double), kMaxShares);
  const RowShares parts{wide.rows, std::clamp<int64_t>(context.threads_each / wide.rows, 1, most),
                        wide.col_step == 1};
  const auto partials = DeviceMatrices::Dense(scratch, DType::kF64, parts.shares, wide.rows);
  CANS_CUDA_TRY(ForEach(context, parts.size(), SquaresOfShare{wide, partials, parts}));
  return ForEach(context, wide.rows, SetDiagonal{partials, gram});
}

cudaError_t AddNoise(const KernelContext& context, DeviceMatrices matrices, int64_t rows,
                     int64_t cols, const Noise& noise) {
  return ForEach(context, rows * cols, PerturbElement{context.states, matrices, cols, noise});
}

cudaError_t ScaleToUnit(const KernelContext& context, DeviceMatrices matrices) {
  CANS_CUDA_TRY(
      Reduce(context, matrices.size(), ScaledSquares{{matrices, {}, 1, 0}}, ChooseUnit{context}));
  return ForEach(context, matrices.size(), ScaleElement{context.multipliers, matrices});
}

cudaError_t RoundTo(const KernelContext& context, DeviceMatrices matrices, DType dtype) {
  return ForEach(context, matrices.size(), RoundElement{matrices, dtype});
}

// Over the first `order` rows alone: the padding's diagonal is no part of the spectrum.
cudaError_t MeasureSpectrum(const KernelContext& context, DeviceMatrices square, int64_t order,
                            int root) {
  return Reduce(context, order * square.cols, Moments{square},
                SetSpectrum{context.states, square, order, root});
}

}  // namespace cans::cuda
