// Runs a plan on a batch of matrices.
#pragma once

#include <vector>

#include "core/backend/backend.h"
#include "core/polar/interrupt.h"
#include "core/polar/outcome.h"
#include "core/polar/plan.h"

namespace cans {

// Row-major host matrices of the plan's shape and type. A result may overwrite its own input.
struct MatrixBatch {
  void Add(const std::byte* input, const std::byte* step, std::byte* output,
           const Interrupt* interrupt = nullptr) {
    inputs.push_back(input);
    steps.push_back(step);
    outputs.push_back(output);
    interrupts.push_back(interrupt);
  }
  size_t size() const { return inputs.size(); }

  std::vector<const std::byte*> inputs;
  std::vector<const std::byte*> steps;  // Null unless the plan has a step size.
  std::vector<std::byte*> outputs;
  // May be null. Matrices that run together stop only when all of theirs say so.
  std::vector<const Interrupt*> interrupts;
};

// Returns one outcome for each matrix. One matrix's failure leaves the others alone.
std::vector<Outcome> Execute(const Plan& plan, const MatrixBatch& batch, Backend& backend,
                             ScheduleCache& cache);

}  // namespace cans
