#include "core/polar/gram_form.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/schedule/circuit.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

// Bounds the relative error of a circuit, over gain²·roundoff. Matrices with equal entries come
// closest, because their sums round the same way at every term.
constexpr double kErrorPerGainSquared = 16;
// The Gram form trades a step's two products with X for this many small ones.
constexpr double kExtraSquares = 3;
// A near tie goes to the plain form, which rounds less.
constexpr double kMinSaving = 1.1;
// The part of δ by which budget mode may miss in f32 and f64.
constexpr double kAllowancePerDelta = 1.0 / 50;

}  // namespace

bool GramFormPays(Precision precision, const OperationCosts& costs) {
  return precision >= Precision::kF32 &&
         costs.gram + costs.apply > kMinSaving * kExtraSquares * costs.square;
}

std::vector<Circuit> JoinSteps(std::span<const OddPolynomial> steps, double delta,
                               Precision precision, const OperationCosts& costs) {
  const int count = static_cast<int>(steps.size());
  const PrecisionLimits limits = LimitsOf(precision);
  const bool pays = GramFormPays(precision, costs);

  struct Choice {
    std::pair<int, double> cost;  // Circuits, then the largest gain.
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
      const double allowed =
          end == count ? std::min(limits.margin, delta * kAllowancePerDelta) : limits.margin;
      const double error = kErrorPerGainSquared * gain * gain * limits.roundoff;
      const bool joined = end > first + 1;
      if (joined && (!pays || degree > kMaxGramDegree || error > allowed)) continue;
      const std::pair cost{best[end].cost.first + 1, std::max(gain, best[end].cost.second)};
      if (cost < best[first].cost) best[first] = {cost, end - first};
    }
  }
  const std::vector<OddFunction> functions(steps.begin(), steps.end());
  std::vector<Circuit> circuits;
  for (int first = 0; first < count; first += best[first].length) {
    circuits.push_back(CircuitOf(std::span(functions).subspan(first, best[first].length)));
  }
  return circuits;
}

}  // namespace cans
