// Where the matrices of a call lie on the host.
#pragma once

#include <algorithm>

#include "core/base/shape.h"
#include "core/polar/interrupt.h"
#include "core/polar/outcome.h"
#include "core/polar/plan.h"

namespace cans {

// Row-major matrices of the plan's shape and type, one after another.
struct Matrices {
  size_t matrix_bytes() const {
    return plan->layout.rows * plan->layout.cols * SizeOf(plan->layout.dtype);
  }
  size_t hermitian_bytes() const {
    const int64_t order = HasHermitian(plan->goal) ? plan->completion.cols : 0;
    return order * order * SizeOf(plan->layout.dtype);
  }

  // Matrices [first, first + length) of these.
  Matrices Part(int64_t first, int64_t length) const {
    const size_t at = first * matrix_bytes();
    return {plan,
            length,
            input + at,
            output + at,
            step == nullptr ? nullptr : step + at,
            interrupt,
            hermitian + first * hermitian_bytes()};
  }

  const Plan* plan;
  int64_t count;
  const std::byte* input;
  std::byte* output;                // For U alone, it may be the input.
  const std::byte* step = nullptr;  // If the plan has a step size.
  // Matrices that share a workspace stop only when all of theirs say so.
  const Interrupt* interrupt = nullptr;
  std::byte* hermitian = nullptr;  // If the goal has one.
};

// Of all the H of a tensor of that shape. Zero if the goal has none.
inline absl::StatusOr<size_t> HermitianBytes(const Plan& plan, std::span<const int64_t> shape) {
  if (!HasHermitian(plan.goal)) return 0;
  const auto bytes =
      TensorBytes(SizeOf(plan.layout.dtype), HermitianShape(shape, SideOf(plan.goal)));
  return bytes.ok() ? bytes : WithContext("H", bytes.status());
}

// A matrix with no entries is never run, but may have an H with some.
inline void ZeroHermitianIfEmpty(const Matrices& whole, std::span<const int64_t> shape) {
  if (whole.count == 0)
    std::fill_n(whole.hermitian, HermitianBytes(*whole.plan, shape).value_or(0), std::byte{0});
}

// What a first pass over some stacks leaves.
struct Pass {
  // A matrix that must be run again from its input.
  struct Retry {
    size_t stack;
    int64_t index;
    Remedy remedy;
    Outcome so_far;
  };

  std::vector<Outcome> outcomes;  // For each stack, of its other matrices.
  std::vector<Retry> retries;
};

}  // namespace cans
