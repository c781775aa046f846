// The arithmetic of the simulator's cuBLAS. It adds a sum's terms one after another, which is the
// order that rounds worst.
#pragma once

#include "core/base/element.h"

namespace cans::sim {

// A strided batch of column-major matrices, each seen as op(M), which is rows × cols.
struct Operand {
  int64_t Index(int64_t member, int64_t i, int64_t j) const {
    return member * stride + (transposed ? j + i * ld : i + j * ld);
  }
  double Get(int64_t member, int64_t i, int64_t j) const {
    return LoadElement(dtype, data, Index(member, i, j));
  }
  void Set(int64_t member, int64_t i, int64_t j, double value) const {
    StoreElement(dtype, data, Index(member, i, j), value);
  }

  std::byte* data;
  DType dtype;
  int64_t rows, cols, ld, stride, count;
  bool transposed;
};

// d = alpha·a·b + beta·c. It does not read c if beta is zero.
struct Gemm {
  Operand a, b, c, d;
  double alpha, beta;
  bool tf32;
  // As tensor cores do, cut each sum of 16-bit or tf32 terms towards zero, and tf32's operands too.
  bool truncate;
};

void Multiply(const Gemm& gemm);

}  // namespace cans::sim
