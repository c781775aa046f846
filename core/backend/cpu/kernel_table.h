// Instantiates the kernels for one instruction set. See simd.h for what an `Isa` provides.
#pragma once

#include "core/backend/cpu/cholesky_kernel.h"
#include "core/backend/cpu/closed_form_kernel.h"
#include "core/backend/cpu/element_kernel.h"
#include "core/backend/cpu/lane_kernel.h"
#include "core/backend/cpu/product_kernel.h"
#include "core/backend/cpu/reflection_kernel.h"
#include "core/backend/cpu/transfer_kernel.h"
#include "core/backend/cpu/update_kernel.h"

namespace cans::cpu {

template <typename Isa, typename T>
constexpr Kernels<T> MakeKernels() {
  using Product = ProductKernel<Isa, T>;
  using Transfer = TransferKernel<Isa, T>;
  using Elements = ElementKernel<Isa, T>;
  using Reflection = ReflectionKernel<Isa, T>;
  return {Simd<Isa, T>::kLanes,
          Product::Product,
          Product::Finish,
          Elements::Total,
          CholeskyKernel<Isa, T>::Eliminate,
          CholeskyKernel<Isa, T>::SumAhead,
          Transfer::Import,
          Transfer::Export,
          Elements::Deviation,
          Elements::ColumnSquares,
          Elements::Round,
          Reflection::PivotPanel,
          Reflection::ReducePanel,
          Reflection::RowTimes,
          Reflection::AddToRow};
}

template <typename Isa, typename T>
constexpr Kernels<T> kKernelsOf = MakeKernels<Isa, T>();

template <typename Isa>
constexpr IntegerKernels MakeIntegerKernels(double speed) {
  using Rounding = RoundingKernel<Isa>;
  return {speed,
          ProductKernel<Isa, float>::ProductOfIntegers,
          Rounding::RoundX,
          Rounding::RestoreX,
          Rounding::PlanFeedback,
          Rounding::RoundFactor,
          Rounding::DrawProbes};
}

template <typename Isa>
constexpr KernelSet MakeKernelSet(const char* name, const IntegerKernels* integers = nullptr) {
  return {name,
          Isa::kNativeBf16,
          &kKernelsOf<Isa, float>,
          &kKernelsOf<Isa, double>,
          {LaneKernel<Isa, float>::Run, LaneKernel<Isa, double>::Run, ClosedFormKernel<Isa>::Run},
          integers,
          UpdateKernel<Isa>::Blend,
          UpdateKernel<Isa>::AdamW};
}

}  // namespace cans::cpu
