#include "core/backend/cuda/blas.h"
#include "core/backend/cuda/tile.cuh"

namespace cans::cuda {
namespace {

// A thread takes one tile of the result.
template <typename Stored>
struct MultiplyTile {
  using Real = RealOf<Stored>;

  Product p;

  __device__ void operator()(int64_t matrix, int64_t index) const {
    const int64_t across = p.out.cols / kTile;
    const int64_t row = index / across * kTile;
    const int64_t col = index % across * kTile;
    TileCursor<Stored> left(p.left, matrix, row, 0, kTile);
    TileCursor<Stored> right(p.right, matrix, col, 0, kTile, /*transposed=*/true);
    Tile<Real> sum = {};
    CANS_ROLLED
    for (int64_t k = 0; k < p.left.cols; k += kTile, left.Move(), right.Move()) {
      const Tile<Real> a = left.Load();
      const Tile<Real> b = right.Load();
      for (int i = 0; i < kTile; ++i) {
        for (int j = 0; j < kTile; ++j) {
          for (int t = 0; t < kTile; ++t) sum.at[i][j] += a.at[i][t] * b.at[j][t];
        }
      }
    }
    const Tile<Real> old =
        p.beta == 0 ? Tile<Real>{} : TileCursor<Stored>(p.addend, matrix, row, col, 0).Load();
    for (int i = 0; i < kTile; ++i) {
      for (int j = 0; j < kTile; ++j) {
        sum.at[i][j] =
            static_cast<Real>(p.alpha) * sum.at[i][j] + static_cast<Real>(p.beta) * old.at[i][j];
      }
    }
    TileCursor<Stored>(p.out, matrix, row, col, 0).Store(sum);
  }
};

}  // namespace

cudaError_t MultiplyPlainly(const KernelContext& context, const Product& product) {
  return WithElement(product.left.dtype, [&](auto stored) {
    return ForEach(context, product.out.size() / (kTile * kTile),
                   MultiplyTile<decltype(stored)>{product});
  });
}

}  // namespace cans::cuda
