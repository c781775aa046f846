// Reads and writes a padded matrix by squares of 4 × 4 entries, with a vector access for each line.
// A square serves a matrix and its transpose alike, and shares what a row needs among four rows.
#pragma once

#include "core/backend/cuda/device.cuh"

#ifdef __CUDACC__
#include <cuda_bf16.h>
#include <cuda_fp16.h>
#define CANS_ROLLED _Pragma("unroll 1")  // A tile is enough work, and takes enough registers.
#else
#define CANS_ROLLED
#endif

namespace cans::cuda {

inline constexpr int kTile = 4;

// What sums are kept in, for a kernel whose narrowest operand is of type `Stored`.
template <typename Stored>
using RealOf = std::conditional_t<std::is_same_v<Stored, double>, double, float>;

template <typename Real>
struct Tile {
  Real at[kTile][kTile];
};

template <typename E>
struct alignas(sizeof(E) == 2 ? 8 : 16) Line {
  E at[kTile];
};

// As Widen and Narrow, but a GPU has one instruction for each.
template <typename E>
CANS_INLINE RealOf<E> WidenOnDevice(E x) {
#ifdef __CUDA_ARCH__
  if constexpr (std::is_same_v<E, F16>) return __half2float(__ushort_as_half(x.bits));
#endif
  return Widen(x);
}

template <typename E>
CANS_INLINE E NarrowOnDevice(RealOf<E> x) {
#ifdef __CUDA_ARCH__
  if constexpr (std::is_same_v<E, F16>) return {__half_as_ushort(__float2half_rn(x))};
  if constexpr (std::is_same_v<E, BF16>) return {__bfloat16_as_ushort(__float2bfloat16_rn(x))};
#endif
  return Narrow<E>(x);
}

// Moves along a row of tiles of one matrix, whose type is `Stored` or else RealOf<Stored>.
template <typename Stored>
class TileCursor {
 public:
  using Real = RealOf<Stored>;

  // It starts at the tile with that corner. Each move is of `cols` columns.
  CANS_INLINE TileCursor(const DeviceMatrices& m, int64_t matrix, int64_t row, int64_t col,
                         int64_t cols, bool transposed = false)
      : data_(static_cast<char*>(m.data)),
        narrow_(sizeof(Stored) == 2 && m.dtype < DType::kF32),
        by_columns_((m.col_step != 1) != transposed) {
    const auto size = static_cast<int64_t>(narrow_ ? sizeof(Stored) : sizeof(Real));
    const int64_t corner = transposed ? m.At(col, row) : m.At(row, col);
    at_ = (matrix * m.matrix_step + corner) * size;
    line_ = (m.col_step == 1 ? m.row_step : m.col_step) * size;
    move_ = (transposed ? m.row_step : m.col_step) * cols * size;
  }

  CANS_INLINE void Move() { at_ += move_; }

  // NOLINTBEGIN(bugprone-branch-clone): the two types may be one.
  CANS_INLINE Tile<Real> Load() const { return Turned(narrow_ ? Read<Stored>() : Read<Real>()); }

  // Returns the tile as it was rounded.
  CANS_INLINE Tile<Real> Store(const Tile<Real>& tile) const {
    const Tile<Real> lines = Turned(tile);
    return Turned(narrow_ ? Write<Stored>(lines) : Write<Real>(lines));
  }
  // NOLINTEND(bugprone-branch-clone)

 private:
  template <typename E>
  CANS_INLINE Line<E>& LineAt(int i) const {
    CANS_ON_ACCESS(sizeof(Line<E>));
    return *reinterpret_cast<Line<E>*>(data_ + at_ + i * line_);
  }

  template <typename E>
  CANS_INLINE Tile<Real> Read() const {
    Tile<Real> lines;
    for (int i = 0; i < kTile; ++i) {
      const Line<E> line = LineAt<E>(i);
      for (int j = 0; j < kTile; ++j) lines.at[i][j] = WidenOnDevice(line.at[j]);
    }
    return lines;
  }

  template <typename E>
  CANS_INLINE Tile<Real> Write(Tile<Real> lines) const {
    for (int i = 0; i < kTile; ++i) {
      Line<E> line;
      for (int j = 0; j < kTile; ++j) {
        line.at[j] = NarrowOnDevice<E>(lines.at[i][j]);
        lines.at[i][j] = WidenOnDevice(line.at[j]);
      }
      LineAt<E>(i) = line;
    }
    return lines;
  }

  CANS_INLINE Tile<Real> Turned(const Tile<Real>& tile) const {
    Tile<Real> turned;
    for (int i = 0; i < kTile; ++i) {
      for (int j = 0; j < kTile; ++j) turned.at[i][j] = by_columns_ ? tile.at[j][i] : tile.at[i][j];
    }
    return turned;
  }

  char* data_;
  bool narrow_, by_columns_;
  int64_t at_, line_, move_;  // In bytes.
};

// Calls `visit` with a value of the narrowest type among those of the matrices that exist.
template <typename Visitor, typename... Others>
cudaError_t WithNarrowest(Visitor visit, const DeviceMatrices& first, const Others&... others) {
  DType dtype = first.dtype;
  ((dtype = others.exists() ? std::min(dtype, others.dtype) : dtype), ...);
  return WithElement(dtype, visit);
}

}  // namespace cans::cuda
