// Where the matrices of a call lie on the host.
#pragma once

#include "core/polar/interrupt.h"
#include "core/polar/outcome.h"
#include "core/polar/plan.h"

namespace cans {

// Row-major matrices of the plan's shape and type, one after another.
struct Matrices {
  // Matrices [first, first + length) of these.
  Matrices Part(int64_t first, int64_t length) const {
    const size_t at = first * plan->layout.rows * plan->layout.cols * SizeOf(plan->layout.dtype);
    return {plan,     length, input + at, output + at, step == nullptr ? nullptr : step + at,
            interrupt};
  }

  const Plan* plan;
  int64_t count;
  const std::byte* input;
  std::byte* output;                // It may be the input.
  const std::byte* step = nullptr;  // If the plan has a step size.
  // Matrices that share a workspace stop only when all of theirs say so.
  const Interrupt* interrupt = nullptr;
};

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
