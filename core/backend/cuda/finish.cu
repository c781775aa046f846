#include "core/backend/cuda/finish.h"

#include "core/backend/cuda/tile.cuh"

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

// Divides the rows of tiles. Enough threads fill the device, but each takes enough terms to be
// worth its atomic additions, and few enough to round little.
RowShares ShareRows(const KernelContext& context, const DeviceMatrices& m, int64_t blocks) {
  constexpr int64_t kFewestTerms = 32;
  const int64_t terms = m.cols / blocks;
  const int64_t rows = m.rows / kTile;
  const int64_t shares = std::clamp(context.threads_each / (rows * blocks),
                                    terms / kMostProbedTerms, terms / kFewestTerms);
  return {rows, std::max<int64_t>(shares, 1), m.col_step == 1};
}

// Adds tile·V to the sums of its rows, where V begins at `rows`.
template <typename Real>
CANS_INLINE void AddTile(ProbedRow<Real> (&sums)[kTile], const Tile<Real>& tile,
                         const ProbedRow<Real>* rows) {
  for (int j = 0; j < kTile; ++j) {
    const ProbedRow<Real> row = rows[j];
    for (int i = 0; i < kTile; ++i) AddTerm(sums[i], tile.at[i][j], row);
  }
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

// A thread takes every few tiles along four rows.
template <typename Stored>
struct FinishRows {
  using Real = RealOf<Stored>;
  using Cursor = TileCursor<Stored>;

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
    const int64_t row = part.row * kTile;
    const auto alpha = static_cast<Real>(e.alpha.For(states[matrix]));
    const auto beta = static_cast<Real>(e.beta.For(states[matrix]));
    const auto identity = static_cast<Real>(e.identity.For(states[matrix]));
    const bool mirrored = block > ComputedBlock(probed, e.mirror, row);
    const bool rewritten = mirrored || e.value.data != e.out.data;
    const int64_t end = block + 1 == probed.blocks ? e.out.cols : (block + 1) * probed.block;
    const int64_t first = block * probed.block + part.share * kTile;
    const int64_t move = out_parts.shares * kTile;
    Cursor value(e.value, matrix, row, first, move, mirrored);
    Cursor addend(e.addend, matrix, row, first, move);
    Cursor out(e.out, matrix, row, first, move);
    ProbedRow<Real> sums[kTile] = {};
    CANS_ROLLED
    for (int64_t col = first; col < end; col += move, value.Move(), addend.Move(), out.Move()) {
      Tile<Real> x = value.Load();
      for (auto& line : x.at) {
        for (Real& entry : line) entry *= alpha;
      }
      if (e.addend.exists()) {
        const Tile<Real> y = addend.Load();
        for (int i = 0; i < kTile; ++i) {
          for (int j = 0; j < kTile; ++j) x.at[i][j] += beta * y.at[i][j];
        }
      }
      const bool shifted = col == row && identity != 0;
      for (int i = 0; i < kTile; ++i) x.at[i][i] += shifted && row + i < e.order ? identity : 0;
      if (shifted || rewritten) x = out.Store(x);
      AddTile(sums, x, probes + col);
    }
    for (; block < probed.blocks; ++block) {
      ProbedRow<Real>* const totals = RowsOf<Real>(probed, matrix, block) + row;
      for (int i = 0; i < kTile; ++i) Accumulate(totals[i], sums[i]);
    }
  }

  __device__ void Predict(int64_t matrix, RowShares::Part part) const {
    const int64_t top = part.row * kTile;
    const int64_t block = ComputedBlock(p.right, e.mirror, top);
    const ProbedRow<Real>* const right = RowsOf<Real>(p.right, matrix, block);
    const int64_t move = left_parts.shares * kTile;
    Cursor left(p.left, matrix, top, part.share * kTile, move);
    ProbedRow<Real> products[kTile] = {};
    CANS_ROLLED
    for (int64_t k = part.share * kTile; k < p.left.cols; k += move, left.Move()) {
      AddTile(products, left.Load(), right + k);
    }
    const auto alpha = static_cast<Real>(p.alpha.For(states[matrix]));
    const auto beta = static_cast<Real>(p.beta.For(states[matrix]));
    const auto identity = static_cast<Real>(p.identity.For(states[matrix]));
    for (int i = 0; i < kTile; ++i) {
      const int64_t row = top + i;
      ProbedRow<Real> sum = {};
      AddTerm(sum, alpha, products[i]);
      if (part.share == 0 && p.addend.data != nullptr) {
        AddTerm(sum, beta, RowsOf<Real>(p.addend, matrix, block)[row]);
      }
      if (part.share == 0 && row < e.order) AddTerm(sum, identity, probes[row]);
      Accumulate(RowsOf<Real>(p.out, matrix, 0)[row], sum);
    }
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
    if (!explained(c.bound.worst_case ? partial_sums : terms)) states[matrix].check_failed = true;
    if (!explained(partial_sums)) states[matrix].proven_wrong = true;
  }
};

template <typename Stored>
cudaError_t FinishIn(const KernelContext& context, const Probes& probes, const Epilogue& epilogue,
                     const Probed& probed, const Prediction& prediction) {
  const FinishRows<Stored> body{
      context.states,
      static_cast<const ProbedRow<RealOf<Stored>>*>(probes.rows),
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
  const auto finish = [&](auto stored) {
    return FinishIn<decltype(stored)>(context, probes, epilogue, probed, prediction);
  };
  return WithNarrowest(finish, epilogue.out, epilogue.value, epilogue.addend, prediction.left);
}

cudaError_t Compare(const KernelContext& context, const Probes& probes,
                    const Comparisons& comparisons) {
  int64_t rows = 0;
  for (int i = 0; i < comparisons.count; ++i) rows += comparisons.each[i].actual.rows;
  return probes.f64 ? ForEach(context, rows, CompareRows<double>{context.states, comparisons})
                    : ForEach(context, rows, CompareRows<float>{context.states, comparisons});
}

}  // namespace cans::cuda
