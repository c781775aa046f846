#include "core/polar/form.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/schedule/precision.h"

namespace cans {
namespace {

// Bounds the relative error of a segment, over gain²·roundoff. Matrices with equal entries come
// closest, because their sums round the same way at every term.
constexpr double kErrorPerGainSquared = 16;
// Cancellation in a higher degree adds too much to that error.
constexpr int kMaxGramDegree = 5;

}  // namespace

ProductCosts::ProductCosts(const Layout& layout, bool triangular) {
  const auto m = static_cast<double>(layout.rows);
  const auto n = static_cast<double>(layout.cols);
  apply = 2 * m * n * n;
  gram = triangular ? apply / 2 : apply;
  square = (triangular ? 1 : 2) * n * n * n;
}

bool GramFormPays(const Layout& layout, const BackendTraits& traits) {
  if (layout.precision < Precision::kF32) return false;
  const ProductCosts costs(layout, traits.triangular);
  return costs.gram + costs.apply > 1.1 * 3 * costs.square;  // A tie goes to the safer form.
}

std::vector<int> PlaceRestarts(std::span<const OddPolynomial> steps, double delta,
                               const Layout& layout, const BackendTraits& traits) {
  const int count = static_cast<int>(steps.size());
  const PrecisionLimits limits = LimitsOf(layout.precision);
  const bool pays = GramFormPays(layout, traits);

  struct Choice {
    std::pair<int, double> cost;  // Segments, then the largest gain.
    int length;
  };
  std::vector<Choice> best(count + 1);  // For the steps from each index on.
  for (int first = count - 1; first >= 0; --first) {
    best[first].cost.first = std::numeric_limits<int>::max();
    double gain = 1;
    int degree = 0;
    for (int end = first + 1; end <= count; ++end) {
      gain *= steps[end - 1].front();
      degree = std::max(degree, Degree(steps[end - 1]));
      // The next step's margin absorbs the error. After the last step, nothing does.
      const double allowed = end == count ? std::min(limits.margin, delta / 50) : limits.margin;
      const double error = kErrorPerGainSquared * gain * gain * limits.roundoff;
      const bool joined = end > first + 1;
      if (joined && (!pays || degree > kMaxGramDegree || error > allowed)) continue;
      const std::pair cost{best[end].cost.first + 1, std::max(gain, best[end].cost.second)};
      if (cost < best[first].cost) best[first] = {cost, end - first};
    }
  }
  std::vector<int> segments;
  for (int first = 0; first < count; first += best[first].length) {
    segments.push_back(best[first].length);
  }
  return segments;
}

double Flops(std::span<const OddPolynomial> steps, std::span<const int> segments,
             const ProductCosts& costs) {
  double flops = 0;
  for (const OddPolynomial& p : steps) flops += std::max(Matmuls(p) - 2, 0) * costs.square;
  for (const int length : segments) {
    flops += costs.gram + costs.apply + 3 * (length - 1) * costs.square;
  }
  return flops;
}

}  // namespace cans
