// Rounds matrices to 16-bit integers, and their products back to floats. It is written once for
// every instruction set. integer_kernels.h has the names.
#pragma once

#include "core/backend/cpu/integer_kernels.h"
#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa>
class RoundingKernel {
  using S = Simd<Isa, float>;
  using Vector = typename S::Vector;
  using Words = typename S::Words;
  using Integers = typename S::Integers;
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr uint32_t kHigh = 0xffff0000U;

 public:
  static void RoundX(const IntegerOperands& operands, Panels<float> x, int64_t col) {
    col + kLanes < operands.cols ? RoundPanels<2>(operands, x, col)
                                 : RoundPanels<1>(operands, x, col);
  }

  static void RestoreX(const IntegerOperands& z, Panels<float> x, int64_t first) {
    for (int64_t col = first; col < S::Min(first + 2 * kLanes, z.cols); col += kLanes) {
      const Vector step = S::Load(z.steps + col);
      for (int64_t row = 0; row < z.rows; ++row) {
        S::Store(S::At(x, row, col), ToFloats(RowOfZ(z, row, col)) * step);
      }
    }
  }

  // With a band of ZᵀZ as LᵀDL, errors e in a column of R cost Σ Dᵢ·(eᵢ + Σₖ Lᵢₖ·eₖ)² in Z·R. So
  // row i aims at eᵢ = −Σₖ Lᵢₖ·eₖ (Babai's rounding), and this leaves −L under the diagonal.
  static void PlanFeedback(const IntegerOperands& z, Panels<float> gram, int64_t first) {
    constexpr float kDamping = 1.02F;  // Keeps the errors themselves to a few units.
    const int64_t side = S::Min(z.band, z.cols - first);
    const auto at = [&, m = z.feedback](int64_t i, int64_t j) {
      return S::At(m, first + i, j - j % kLanes) + j % kLanes;
    };
    for (int64_t i = 0; i < side; ++i) {
      for (int64_t j = 0; j <= i; j += kLanes) {
        S::Store(at(i, j), S::Load(S::At(gram, first + i, first + j)) * z.scales[first + i] *
                               S::Load(z.scales + first + j));
      }
      *at(i, i) = kDamping * *at(i, i) + 1;
    }
    for (int64_t i = side - 1; i > 0; --i) {
      const float reciprocal = -1 / *at(i, i);
      float last[kMaxFeedbackBand];
      for (int64_t j = 0; j < i; j += kLanes) S::Store(last + j, S::Load(at(i, j)));
      for (int64_t j = 0; j < i; j += kLanes) {
        const Vector scaled = S::Load(last + j) * reciprocal;
        S::Store(at(i, j), scaled);
        float* to = at(j, j);
        for (int64_t k = j; k < i; ++k, to += kLanes) S::Store(to, S::Load(to) + last[k] * scaled);
      }
    }
  }

  static void RoundFactor(const IntegerOperands& operands, const FactorTask& task, int64_t col) {
    const IntegerOperands z = operands;  // A local copy cannot alias the stores.
    const Vector scale = FactorScale(z, task, col);
    const Vector unit = 1 / scale;
    S::Store(z.units + col, unit);
    Vector errors[kMaxFeedbackBand];
    for (int64_t row = 0; row < z.cols; row += kLanes) {
      const int64_t above = row % z.band;
      Vector* const own = errors + above;
      Vector v[kLanes];
      const float* const q = S::At(task.q, row, col);
      S::ForLanes([&](int i) {
        own[i] = S::Load(q + i * kLanes) * z.steps[row + i] * (task.alpha * scale);
      });
      if (row == col) SplitDiagonal(z, task.beta * S::Load(z.steps + col) * scale, col, own);
      S::ForLanes([&](int i) { v[i] = own[i]; });
      for (int64_t k = 0; k < above; k += kLanes) {
        const float* terms = S::At(z.feedback, row, k);
#pragma GCC unroll 1
        for (const Vector* error = errors + k; error != errors + k + kLanes; ++error, ++terms) {
          S::ForLanes([&](int i) { v[i] += terms[i * kLanes] * *error; });
        }
      }
      const float* const feedback = S::At(z.feedback, row, above);
      float* const pairs = S::At(z.factor, row / (2 * kLanes) * kLanes, col);
      float* const error = S::At(task.error, row, col);
      const bool high = row / kLanes % 2 == 1;
      S::ForLanes([&](int i) __attribute__((always_inline)) {
        // Adding this leaves the nearest integer in the low bits.
        constexpr float kShift = 0x1.8p23F;
        const Vector shifted = Max(Min(v[i], S::Broadcast(32767)), S::Broadcast(-32767)) + kShift;
        const Vector added = own[i] = (shifted - kShift) - own[i];
        S::ForLanes([&](int k) {
          if (k > i) v[k] += feedback[k * kLanes + i] * added;
        });
        float* const to = pairs + i * kLanes;
        const auto bits = reinterpret_cast<Words>(shifted);
        S::StoreWords(to, high ? S::LoadWords(to) | bits << 16 : bits & ~kHigh);
        S::Store(error + i * kLanes, added * unit * z.scales[row + i]);
      });
    }
  }

  static void DrawProbes(float* to, int64_t count) {
    for (int64_t i = 0; i < count; i += kLanes) {
      const Words random = Hash(~(S::LaneNumbers() + static_cast<uint32_t>(i)));
      S::Store(to + i, ToFloats(reinterpret_cast<Integers>(random)) * 0x1p-31F);
    }
  }

  // A block of ZᵀZ is 65,536·high + low. This sets `high` to that of XᵀX, rounded once.
  static void JoinGram(const IntegerOperands& z, Block block, Panels<float> high,
                       Panels<float> low) {
    for (int64_t col = 0; col < block.cols; col += kLanes) {
      const Vector step = S::Load(z.steps + block.col + col);
      for (int64_t row = block.row == block.col ? col : 0; row < block.rows; ++row) {
        const auto top = reinterpret_cast<Integers>(S::Load(S::At(high, row, col)));
        const auto bottom = reinterpret_cast<Integers>(S::Load(S::At(low, row, col)));
        // A float holds each of these two parts exactly, up to sums of 2⁴⁸.
        const Vector sum = ToFloats((top + (bottom >> 16)) >> 8) * 0x1p24F +
                           ToFloats(((top & 0xff) * 0x10000 + (bottom & 0xffffff)) & 0xffffff);
        S::Store(S::At(high, row, col), sum * step * z.steps[block.row + row]);
      }
    }
  }

  // Adds the diagonal's term to a block of Z·R, which brings each wrapped sum back to its value.
  static void FinishProduct(const IntegerOperands& operands, Block block, Panels<float> sums,
                            Panels<float> out) {
    const IntegerOperands z = operands;
    for (int64_t col = block.col; col < block.col + block.cols; col += kLanes) {
      const Words diagonal = S::LoadWords(z.diagonal + col);
      const Vector unit = S::Load(z.units + col);
      for (int64_t row = block.row; row < block.row + block.rows; ++row) {
        const Words sum = S::LoadWords(S::At(sums, row - block.row, col - block.col)) +
                          reinterpret_cast<Words>(RowOfZ(z, row, col)) * diagonal;
        S::Store(S::At(out, row, col), ToFloats(reinterpret_cast<Integers>(sum)) * unit);
      }
    }
  }

 private:
  static CANS_INLINE Vector Max(Vector a, Vector b) { return a > b ? a : b; }
  static CANS_INLINE Vector Min(Vector a, Vector b) { return a < b ? a : b; }
  static CANS_INLINE Vector Magnitude(Vector v) {
    return reinterpret_cast<Vector>(reinterpret_cast<Words>(v) & 0x7fffffffU);
  }
  static CANS_INLINE Vector ToFloats(Integers v) { return __builtin_convertvector(v, Vector); }
  static CANS_INLINE Integers Truncate(Vector v) { return __builtin_convertvector(v, Integers); }

  static CANS_INLINE Vector Root(Vector v) {
    S::ForLanes([&](int lane) { v[lane] = __builtin_sqrtf(v[lane]); });
    return v;
  }

  static CANS_INLINE Integers RowOfZ(const IntegerOperands& z, int64_t row, int64_t col) {
    const Words pair = S::LoadWords(S::At(z.by_cols, row, col / (2 * kLanes) * kLanes));
    return reinterpret_cast<Integers>(col / kLanes % 2 == 1 ? pair : pair << 16) >> 16;
  }

  // Wellons's lowbias32.
  static CANS_INLINE Words Hash(Words x) {
    x = (x ^ x >> 16) * 0x7feb352dU;
    x = (x ^ x >> 15) * 0x846ca68bU;
    return x ^ x >> 16;
  }

  // The largest power of two with which every entry fits, and by Cauchy-Schwarz every run's sum. It
  // leaves most 16-bit floats exact. A column that is zero, or nearly, has no such limit.
  static Vector ColumnScale(const float* panel, int64_t rows) {
    constexpr float kLargestEntry = 32766;
    constexpr float kLargestNorm = 46000;  // With 16 for the rounding, its square is under 2³¹.
    Vector largest = {};
    Vector heaviest = {};
    for (int64_t first = 0; first < rows; first += kIntegerRun) {
      Vector squares[4] = {};
      for (int64_t row = first; row < S::Min(first + kIntegerRun, rows); row += 4) {
        Vector v[4];
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) {
          v[i] = Magnitude(S::Load(panel + (row + i) * kLanes));
          squares[i] += v[i] * v[i];
        }
        largest = Max(largest, Max(Max(v[0], v[1]), Max(v[2], v[3])));
      }
      heaviest = Max(heaviest, squares[0] + squares[1] + squares[2] + squares[3]);
    }
    const Vector step =
        Max(Max(largest / kLargestEntry, Root(heaviest) / kLargestNorm), S::Broadcast(0x1p-56F));
    return reinterpret_cast<Vector>(reinterpret_cast<Words>(1 / step) & 0x7f800000U);
  }

  // An entry goes up or down by a fixed pseudo-random sequence, without bias. Rounded to nearest,
  // alike entries would err alike, and could cancel a small singular value.
  template <int kPanels>
  static void RoundPanels(const IntegerOperands z, Panels<float> x, int64_t col) {
    Vector fine[kPanels];  // The scale that leaves 16 bits of fraction.
    for (int p = 0; p < kPanels; ++p) {
      const Vector scale = ColumnScale(S::At(x, 0, col + p * kLanes), z.rows);
      S::Store(z.scales + col + p * kLanes, scale);
      S::Store(z.steps + col + p * kLanes, 1 / scale);
      fine[p] = scale * 0x1p16F;
    }
    const float* const from = S::At(x, 0, col);
    float* const by_rows = S::At(z.by_rows, 0, col);
    float* const by_cols = S::At(z.by_cols, 0, col / 2);
    Words position = S::LaneNumbers() + static_cast<uint32_t>(col);
    Vector total[kPanels] = {};
    for (int64_t first = 0; first < z.rows; first += kIntegerRun) {
      Vector squares[kPanels] = {};
      for (int64_t row = first; row < S::Min(first + kIntegerRun, z.rows); row += 2) {
        Words whole[2][2] = {};  // By panel and row, in the high halves.
#pragma GCC unroll 2
        for (int p = 0; p < kPanels; ++p) {
          const Words random = Hash(position + static_cast<uint32_t>(p * kLanes));
#pragma GCC unroll 2
          for (int i = 0; i < 2; ++i) {
            const Vector value = S::Load(from + p * x.stride + (row + i) * kLanes);
            const auto exact = reinterpret_cast<Words>(Truncate(value * fine[p]));
            whole[p][i] = (exact + (i == 0 ? random & ~kHigh : random >> 16)) & kHigh;
            const Vector error = ToFloats(reinterpret_cast<Integers>(whole[p][i] - exact));
            squares[p] += error * error;
          }
          S::StoreWords(by_rows + p * z.by_rows.stride + row / 2 * kLanes,
                        whole[p][0] >> 16 | whole[p][1]);
        }
        S::StoreWords(by_cols + row * kLanes, whole[0][0] >> 16 | whole[1][0]);
        S::StoreWords(by_cols + (row + 1) * kLanes, whole[0][1] >> 16 | whole[1][1]);
        position += static_cast<uint32_t>(z.cols);
      }
      for (int p = 0; p < kPanels; ++p) total[p] += squares[p];
    }
    for (int p = 0; p < kPanels; ++p) {
      S::Store(z.blurs + col + p * kLanes, Root(total[p]) / fine[p]);
      for (int64_t row = z.rows / 2; row % kLanes != 0; ++row) {
        S::Store(by_rows + p * z.by_rows.stride + row * kLanes, Vector{});
      }
    }
  }

  // The largest with which a column's entries off the diagonal fit 16 bits, and its results 32.
  static CANS_INLINE Vector FactorScale(const IntegerOperands& z, const FactorTask& task,
                                        int64_t col) {
    constexpr float kLargestEntry = 32700;  // The feedback may add a little.
    Vector largest = {};
    for (int64_t row = 0; row < z.cols; row += kLanes) {
      Vector in_square = {};
      S::ForLanes([&](int i) {
        Vector v = Magnitude(S::Load(S::At(task.q, row + i, col))) * z.steps[row + i];
        if (row == col) v = S::LaneNumbers() == static_cast<unsigned>(i) ? Vector{} : v;
        in_square = Max(in_square, v);
      });
      largest = Max(largest, in_square);
    }
    return 1 / Max(largest * __builtin_fabsf(task.alpha) / kLargestEntry,
                   S::Broadcast(task.largest * 0x1p-31F));
  }

  // Adds `identity` to a square's diagonal, and moves the whole part of that to z.diagonal.
  static CANS_INLINE void SplitDiagonal(const IntegerOperands& z, Vector identity, int64_t col,
                                        Vector* square) {
    for (int i = 0; i < kLanes; ++i) {
      const float value = square[i][i] + identity[i];
      const auto whole = static_cast<int64_t>(value);
      const auto wrapped = static_cast<uint32_t>(whole);
      __builtin_memcpy(z.diagonal + col + i, &wrapped, sizeof(wrapped));
      square[i][i] = value - static_cast<float>(whole);
    }
  }
};

}  // namespace cans::cpu
