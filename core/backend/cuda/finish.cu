#include "core/backend/cuda/finish.h"

#include "core/backend/cuda/device.cuh"

namespace cans::cuda {
namespace {

// An error of norm e in a row moves its probes by about 2e. It moves them by 7e with a chance under
// 3e-8, which is the tail of χ² with four degrees of freedom. Rounding is seldom half its bound.
constexpr double kAlarm = 7;

// Added to each square, so that one that underflows still counts for no less than it is.
template <typename Real>
constexpr Real kLeastSquare = static_cast<Real>(sizeof(Real) == 8 ? 1e-300 : 1e-36);

template <typename Real>
CANS_INLINE void AddTerm(ProbedRow<Real>& sum, Real weight, const ProbedRow<Real>& row) {
  for (int i = 0; i < kProbes; ++i) sum.dots[i] += weight * row.dots[i];
  sum.squares += (weight * weight + kLeastSquare<Real>)*(row.squares + kLeastSquare<Real>);
}

template <typename Real>
__device__ void Accumulate(ProbedRow<Real>& total, const ProbedRow<Real>& share) {
  CANS_ON_ACCESS(sizeof(total));
  for (int i = 0; i < kProbes; ++i) atomicAdd(&total.dots[i], share.dots[i]);
  atomicAdd(&total.squares, share.squares);
}

template <typename Real>
__device__ ProbedRow<Real>* RowsOf(const Probed& probed, int64_t matrix, int64_t block) {
  return static_cast<ProbedRow<Real>*>(probed.data) +
         (matrix * probed.blocks + block) * probed.rows;
}

// The entry that has the computed part of a row.
__device__ int64_t ComputedBlock(const Probed& probed, bool mirrored, int64_t row) {
  return mirrored ? row / probed.block : probed.blocks - 1;
}

// Enough threads to fill the device. But each takes enough terms to be worth its atomic additions,
// and few enough to round little.
RowShares ShareRows(const KernelContext& context, const DeviceMatrices& m, int64_t blocks) {
  constexpr int64_t kFewestTerms = 64;
  const int64_t terms = m.cols / blocks;
  const int64_t shares = std::clamp(context.threads_each / (m.rows * blocks),
                                    terms / kMostProbedTerms, terms / kFewestTerms);
  return {m.rows, std::max<int64_t>(shares, 1), m.col_step == 1};
}

template <typename Real>
struct ResetState {
  KernelContext context;
  Probes probes;
  int seed;
  __device__ void operator()(int64_t matrix, int64_t index) const {
    if (index == 0) context.states[matrix] = MatrixState{};
    if (matrix != 0) return;
    ProbedRow<Real>& row = static_cast<ProbedRow<Real>*>(probes.rows)[index];
    for (int i = 0; i < kProbes; ++i) {
      row.dots[i] = static_cast<Real>(sqrt(3.0) * Uniform(seed, index, i));  // Of variance 1.
    }
    row.squares = 1;
  }
};

template <typename Real>
struct FinishRows {
  const MatrixState* states;
  const ProbedRow<Real>* probes;
  Epilogue e;
  Probed probed;
  Prediction p;
  RowShares out_parts, left_parts;

  __device__ void operator()(int64_t matrix, int64_t index) const {
    const int64_t block = index / out_parts.size();
    if (block < probed.blocks) return Finish(matrix, block, out_parts[index % out_parts.size()]);
    Predict(matrix, left_parts[index - probed.blocks * out_parts.size()]);
  }

  __device__ void Finish(int64_t matrix, int64_t block, RowShares::Part part) const {
    const int64_t row = part.row;
    const auto alpha = static_cast<Real>(e.alpha.For(states[matrix]));
    const auto beta = static_cast<Real>(e.beta.For(states[matrix]));
    const auto identity = static_cast<Real>(row < e.order ? e.identity.For(states[matrix]) : 0);
    const bool mirrored = block > ComputedBlock(probed, e.mirror, row);
    const bool rewritten = mirrored || e.value.data != e.out.data;
    const int64_t end = block + 1 == probed.blocks ? e.out.cols : (block + 1) * probed.block;
    ProbedRow<Real> sum = {};
    for (int64_t col = block * probed.block + part.share; col < end; col += out_parts.shares) {
      Real x = alpha *
               Load<Real>(e.value, matrix, mirrored ? e.value.At(col, row) : e.value.At(row, col));
      if (e.addend.exists()) x += beta * Load<Real>(e.addend, matrix, e.addend.At(row, col));
      const bool shifted = col == row && identity != 0;
      if (shifted) x += identity;
      if (shifted || rewritten) x = Store(e.out, matrix, e.out.At(row, col), x);
      AddTerm(sum, x, probes[col]);
    }
    for (; block < probed.blocks; ++block)
      Accumulate(RowsOf<Real>(probed, matrix, block)[row], sum);
  }

  __device__ void Predict(int64_t matrix, RowShares::Part part) const {
    const int64_t row = part.row;
    const int64_t block = ComputedBlock(p.right, e.mirror, row);
    const ProbedRow<Real>* const right = RowsOf<Real>(p.right, matrix, block);
    ProbedRow<Real> product = {};
    for (int64_t k = part.share; k < p.left.cols; k += left_parts.shares) {
      AddTerm(product, Load<Real>(p.left, matrix, p.left.At(row, k)), right[k]);
    }
    const MatrixState& state = states[matrix];
    ProbedRow<Real> sum = {};
    AddTerm(sum, static_cast<Real>(p.alpha.For(state)), product);
    if (part.share == 0 && p.addend.data != nullptr) {
      AddTerm(sum, static_cast<Real>(p.beta.For(state)),
              RowsOf<Real>(p.addend, matrix, block)[row]);
    }
    if (part.share == 0 && row < e.order) {
      AddTerm(sum, static_cast<Real>(p.identity.For(state)), probes[row]);
    }
    Accumulate(RowsOf<Real>(p.out, matrix, 0)[row], sum);
  }
};

template <typename Real>
struct CompareRows {
  MatrixState* states;
  Comparisons all;
  __device__ void operator()(int64_t matrix, int64_t row) const {
    int i = 0;
    for (; row >= all.each[i].actual.rows; ++i) row -= all.each[i].actual.rows;
    const Comparison& c = all.each[i];
    CANS_ON_ACCESS(2 * sizeof(ProbedRow<Real>));
    const ProbedRow<Real> actual =
        RowsOf<Real>(c.actual, matrix, ComputedBlock(c.actual, c.mirrored, row))[row];
    const ProbedRow<Real> predicted = RowsOf<Real>({c.predicted, c.actual.rows}, matrix, 0)[row];
    double squares = 0;
    for (int j = 0; j < kProbes; ++j) {
      const double difference = static_cast<double>(actual.dots[j]) - predicted.dots[j];
      squares += difference * difference;
    }
    const double error = sqrt(squares);
    const double size = sqrt(static_cast<double>(actual.squares));
    const double terms = sqrt(static_cast<double>(predicted.squares));
    const double partial_sums = c.bound.root_depth * terms;
    const auto explained = [&](double sums) {
      const RoundingBound& b = c.bound;
      // An overflow is no fault of the device's, if the terms allow one.
      if (!IsFinite(error + size)) return !(partial_sums < b.largest);
      return !(error > kAlarm * (b.stored * size + b.summed * (size + sums) + b.least));
    };
    if (!explained(terms)) states[matrix].check_failed = true;
    if (!explained(partial_sums)) states[matrix].proven_wrong = true;
  }
};

template <typename Real>
cudaError_t FinishIn(const KernelContext& context, const Probes& probes, const Epilogue& epilogue,
                     const Probed& probed, const Prediction& prediction) {
  const FinishRows<Real> body{
      context.states,
      static_cast<const ProbedRow<Real>*>(probes.rows),
      epilogue,
      probed,
      prediction,
      ShareRows(context, epilogue.out, probed.blocks),
      prediction.left.exists() ? ShareRows(context, prediction.left, 1) : RowShares{}};
  return ForEach(context, probed.blocks * body.out_parts.size() + body.left_parts.size(), body);
}

}  // namespace

cudaError_t Reset(const KernelContext& context, const Probes& probes, int seed) {
  return probes.f64 ? ForEach(context, probes.count, ResetState<double>{context, probes, seed})
                    : ForEach(context, probes.count, ResetState<float>{context, probes, seed});
}

cudaError_t Finish(const KernelContext& context, const Probes& probes, const Epilogue& epilogue,
                   const Probed& probed, const Prediction& prediction) {
  const auto finish = probes.f64 ? FinishIn<double> : FinishIn<float>;
  return finish(context, probes, epilogue, probed, prediction);
}

cudaError_t Compare(const KernelContext& context, const Probes& probes,
                    const Comparisons& comparisons) {
  int64_t rows = 0;
  for (int i = 0; i < comparisons.count; ++i) rows += comparisons.each[i].actual.rows;
  return probes.f64 ? ForEach(context, rows, CompareRows<double>{context.states, comparisons})
                    : ForEach(context, rows, CompareRows<float>{context.states, comparisons});
}

}  // namespace cans::cuda
