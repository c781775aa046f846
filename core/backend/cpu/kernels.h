// The single-threaded kernels of the CPU backend, as one table for each instruction set.
//
// Matrices stay packed from upload to download, so no product packs or transposes an operand. A
// matrix is a row of panels, each one vector wide and stored top to bottom. Both dimensions are
// padded with zeros to a multiple of the vector's lanes.
#pragma once

#include <cstddef>
#include <cstdint>

#include "cans/types.h"
#include "core/backend/cpu/updates.h"
#include "core/backend/lanes.h"
#include "core/backend/state.h"

namespace cans::cpu {

// The largest side of a Block in a product. A multiple of every kernel's tile.
inline constexpr int64_t kMaxBlock = 192;
// Terms are summed in runs of this length. It fixes the order of the additions, and so the bits.
inline constexpr int64_t kDepth = 256;
// A thread's scratch for operands, in elements.
inline constexpr int64_t kPairScratch = kMaxBlock * kDepth;
// All of a thread's scratch: two blocks in f64, which is more than a block and pairs in f32.
inline constexpr size_t kMaxScratchBytes = 2 * kMaxBlock * kMaxBlock * sizeof(double);

// Element (i, j) is data[j / lanes * stride + i * lanes + j % lanes].
template <typename T>
struct Panels {
  T* data = nullptr;
  int64_t stride = 0;
};

// Rows [row, row + rows) and columns [col, col + cols). All four are multiples of the lanes.
struct Block {
  int64_t row, col, rows, cols;
};

// A block of out = alpha·sums + beta·addend + identity·I.
template <typename T>
struct FinishTask {
  Panels<T> sums, addend, out;
  Block block;
  T alpha, beta, identity;
  int64_t order;  // Of the identity.
  int drop_bits;  // Low bits of the significand to round away.
  bool mirror;    // Take the lower triangle, and write the upper from it.
};

// The last two compute only what is on and below the diagonal.
enum class ProductForm {
  kGeneral,     // a·b
  kTransposed,  // aᵀ·b
  kSymmetric,   // aᵀ·b
  kTriangular,  // aᵀ·b, of the lower triangles of a and b. Their squares on the diagonal are whole.
};

struct IntegerKernels;
struct IntegerOperands;

// Sets `sums`, whose origin is the block's, to a block of a·b or aᵀ·b over terms [begin, end).
template <typename T>
struct ProductTask {
  Panels<T> a, b, sums;
  Block block;
  int64_t begin, end;
  ProductForm form;
  bool compensated;  // See Update::compensated.
  Panels<T> lost;    // For that: scratch like `sums`.
  T* pairs;          // kPairScratch elements if the operands hold bf16 values, or else null.
  const FinishTask<T>* finish;  // For a·b: applied in place of setting `sums`, which is scratch.
  const IntegerOperands* integers;  // For IntegerKernels::product, which also needs `lost`.
};

// See cholesky_kernel.h. `work` becomes W, for A = source + shift·I.
template <typename T>
struct CholeskyTask {
  Panels<T> source, work;
  T* diagonal;  // One panel, for U's squares on the diagonal.
  T shift;
  int64_t order;  // Without the padding.
};

// A block of out = (weight·first + second_weight·second)·multiplier.
template <typename T>
struct ImportTask {
  HostShape shape;
  const std::byte *first, *second;
  double weight, second_weight;
  Multiplier multiplier;
  int drop_bits;
  Panels<T> out;
};

template <typename T>
struct Kernels {
  int64_t lanes;
  void (*product)(const ProductTask<T>& task);
  void (*finish)(const FinishTask<T>& task);
  // Sets the first block to the sum of `count` of them, each `pitch` elements apart.
  void (*total)(Panels<T> first, int64_t rows, int64_t cols, int64_t count, int64_t pitch,
                bool compensated);
  // Computes a block of W, given all of W above it. The block is a square on the diagonal, or lies
  // beside one that is done. Returns false if a pivot is under half the shift. `sum_ahead` may have
  // added the first so many terms.
  bool (*eliminate)(const CholeskyTask<T>& task, Block block, int64_t summed);
  // Starts a block on or right of the diagonal, given so many rows of W. The bits are the same.
  void (*sum_ahead)(const CholeskyTask<T>& task, Block block, int64_t rows);
  // Returns the sum of the squares of what it wrote.
  double (*import_block)(const ImportTask<T>& task, Block block);
  // Returns whether all that it wrote is finite.
  bool (*export_block)(Panels<T> from, Block block, HostShape shape, std::byte* to);
  // The sum of the squares of a block of M - shift·I, where I has the given order.
  double (*deviation)(Panels<T> matrix, Block block, double shift, int64_t order);
  // Sets the diagonal of the square of vectors at `out` to the sums of squares of a panel's
  // columns.
  void (*column_squares)(const T* panel, int64_t rows, T* out);
  void (*round)(T* values, int64_t count, DType dtype);
  // See reflection_kernel.h.
  double (*pivot_panel)(Panels<T> matrix, int64_t order, int64_t panel);
  void (*reduce_panel)(Panels<T> matrix, int64_t order, int64_t pivoted, int64_t panel);
  double (*row_times)(Panels<T> matrix, int64_t row, const double* vector, int64_t cols);
  void (*add_to_row)(Panels<T> matrix, int64_t row, double weight, const double* vector,
                     int64_t cols);
};

struct KernelSet {
  const char* name;
  bool native_bf16;  // Products of bf16 values run at twice the speed of f32.
  const Kernels<float>* f32;
  const Kernels<double>* f64;
  LaneKernels lanes;
  const IntegerKernels* integers;  // Null where they would be no faster than f32.
  // These take the entries from `begin` to below `end`.
  void (*blend)(const BlendTask& task, int64_t begin, int64_t end);
  void (*adamw)(const AdamWTask& task, int64_t begin, int64_t end);
};

// Each is compiled with its own flags: call one only where the CPU has its instructions.
extern const KernelSet kPortableKernels;
extern const KernelSet kAvx2Kernels;
extern const KernelSet kAvx2VnniKernels;
extern const KernelSet kAvx512Kernels;
extern const KernelSet kAvx512VnniKernels;
extern const KernelSet kAvx512Bf16Kernels;
extern const KernelSet kNeonKernels;

}  // namespace cans::cpu
