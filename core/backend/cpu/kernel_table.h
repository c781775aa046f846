// Instantiates the kernels for one instruction set. See simd.h for what an `Isa` provides.
#pragma once

#include "core/backend/cpu/cholesky_kernel.h"
#include "core/backend/cpu/element_kernel.h"
#include "core/backend/cpu/lane_kernel.h"
#include "core/backend/cpu/product_kernel.h"
#include "core/backend/cpu/transfer_kernel.h"

namespace cans::cpu {

template <typename Isa, typename T>
constexpr Kernels<T> MakeKernels() {
  using Product = ProductKernel<Isa, T>;
  using Transfer = TransferKernel<Isa, T>;
  using Elements = ElementKernel<Isa, T>;
  return {Simd<Isa, T>::kLanes,
          Product::Product,
          Product::Finish,
          Elements::Total,
          CholeskyKernel<Isa, T>::Eliminate,
          Transfer::Import,
          Transfer::Export,
          Elements::Deviation,
          Elements::ColumnSquares,
          Elements::Round,
          LaneKernel<Isa, T>::Run};
}

template <typename Isa>
constexpr KernelSet MakeKernelSet(const char* name) {
  return {name, Isa::kNativeBf16, MakeKernels<Isa, float>(), MakeKernels<Isa, double>()};
}

}  // namespace cans::cpu
