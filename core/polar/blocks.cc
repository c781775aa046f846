#include "core/polar/blocks.h"

#include <algorithm>

namespace cans {
namespace {

// A triangle of 4 × 4 blocks is 10/16 of the work. More would save little, in smaller calls.
constexpr int64_t kBlocksPerSide = 4;

double ComputedShare(int64_t side, int64_t block) {
  if (block == 0) return 1;
  double entries = 0;
  for (int64_t row = 0; row < side; row += block) {
    const int64_t end = std::min(row + block, side);
    entries += static_cast<double>((end - row) * end);
  }
  return entries / static_cast<double>(side * side);
}

}  // namespace

void ChooseBlocks(const BackendTraits& traits, Layout& layout) {
  const int64_t block = RoundUp(DivideUp(layout.cols, kBlocksPerSide), traits.alignment);
  const auto block_for = [&](int64_t terms) -> int64_t {
    if (traits.terms_per_call != nullptr)
      terms = std::min(terms, traits.terms_per_call(layout.precision));
    const double work =
        static_cast<double>(block) * static_cast<double>(block) * static_cast<double>(terms);
    return traits.min_block_work > 0 && work >= traits.min_block_work ? block : 0;
  };
  layout.gram_block = block_for(layout.rows);
  layout.square_block = block_for(layout.cols);
}

OperationCosts CostsOf(const Layout& layout, const BackendTraits& traits) {
  const int64_t side = RoundUp(layout.cols, traits.alignment);
  OperationCosts costs(RoundUp(layout.rows, traits.alignment), side, traits.triangular,
                       traits.inverts);
  costs.gram *= ComputedShare(side, layout.gram_block);
  costs.square *= ComputedShare(side, layout.square_block);
  return costs;
}

}  // namespace cans
