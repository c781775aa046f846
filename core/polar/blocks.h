// Which symmetric products a device computes as one triangle of blocks, and what they then cost.
#pragma once

#include "core/backend/backend.h"
#include "core/schedule/cost.h"

namespace cans {

// Sets the layout's gram_block and square_block, from its sides and precision.
void ChooseBlocks(const BackendTraits& traits, Layout& layout);

// The flops that the device really does, padding and whole diagonal blocks included.
OperationCosts CostsOf(const Layout& layout, const BackendTraits& traits);

}  // namespace cans
