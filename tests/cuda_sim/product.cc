#include "tests/cuda_sim/product.h"

#include <algorithm>
#include <cfenv>
#include <cstring>
#include <vector>

namespace cans::sim {
namespace {

constexpr int64_t kTileRows = 8;
constexpr int64_t kTileCols = 4;

// Panels of `width` lines, in which the lines' entries alternate.
template <typename Real, typename Entry>
std::vector<Real> Pack(int64_t lines, int64_t depth, int64_t width, const Gemm& g, Entry entry) {
  std::vector<Real> panels((lines + width) * depth);
  for (int64_t line = 0; line < lines; ++line) {
    Real* const first = &panels[(line - line % width) * depth + line % width];
    for (int64_t k = 0; k < depth; ++k) {
      auto value = static_cast<Real>(entry(line, k));
      if (g.tf32) {
        const uint32_t half = g.truncate ? 0 : 0x1000;
        value = BitCast<float>((BitCast<uint32_t>(static_cast<float>(value)) + half) & ~0x1fffU);
      }
      first[k * width] = value;
    }
  }
  return panels;
}

// Opaque to its caller, so that the compiler cannot move it past a change of the rounding mode.
template <typename Column, typename Real>
[[gnu::noinline]] void AddProducts(const Real* a, const Real* b, int64_t depth, Column* totals) {
  asm volatile("" ::: "memory");
  Column sums[kTileCols] = {};
  for (int64_t k = 0; k < depth; ++k) {
    Column column;
    std::memcpy(&column, a + k * kTileRows, sizeof(column));
    for (int64_t j = 0; j < kTileCols; ++j) sums[j] += column * b[k * kTileCols + j];
  }
  std::memcpy(totals, sums, sizeof(sums));
}

template <typename Real>
void MultiplyMember(const Gemm& g, int64_t member) {
  using Column [[gnu::vector_size(kTileRows * sizeof(Real))]] = Real;
  const bool truncates = g.truncate && (g.tf32 || SizeOf(g.a.dtype) == 2);
  const int64_t depth = g.a.cols;
  const auto left = Pack<Real>(g.d.rows, depth, kTileRows, g,
                               [&](int64_t i, int64_t k) { return g.a.Get(member, i, k); });
  const auto right = Pack<Real>(g.d.cols, depth, kTileCols, g,
                                [&](int64_t j, int64_t k) { return g.b.Get(member, k, j); });
  for (int64_t col = 0; col < g.d.cols; col += kTileCols) {
    for (int64_t row = 0; row < g.d.rows; row += kTileRows) {
      Column sums[kTileCols];
      if (truncates) std::fesetround(FE_TOWARDZERO);
      AddProducts(&left[row * depth], &right[col * depth], depth, sums);
      if (truncates) std::fesetround(FE_TONEAREST);
      for (int64_t j = col; j < std::min(col + kTileCols, g.d.cols); ++j) {
        for (int64_t i = row; i < std::min(row + kTileRows, g.d.rows); ++i) {
          const Real old = g.beta == 0 ? 0 : static_cast<Real>(g.c.Get(member, i, j));
          g.d.Set(member, i, j,
                  static_cast<Real>(g.alpha) * sums[j - col][i - row] +
                      static_cast<Real>(g.beta) * old);
        }
      }
    }
  }
}

}  // namespace

void Multiply(const Gemm& gemm) {
  const auto multiply =
      gemm.a.dtype == DType::kF64 ? MultiplyMember<double> : MultiplyMember<float>;
  for (int64_t member = 0; member < gemm.d.count; ++member) multiply(gemm, member);
}

}  // namespace cans::sim
