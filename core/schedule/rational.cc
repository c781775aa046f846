// The formulas are those of Nakatsukasa and Freund, "Computing Fundamental Matrix Decompositions
// Accurately via the Matrix Sign Function in Two Iterations: The Power of Zolotarev's Functions".
// With r poles on [l, 1], and elliptic functions of modulus k = √(1 − l²):
//
//   cᵢ = l²·sc²(i·K / (2r + 1)),   f(x) = M·x·∏ⱼ (x² + c₂ⱼ) / (x² + c₂ⱼ₋₁)
//
// Libraries take k, which rounds to 1 for a small l. So both functions are computed here, from l.

#include "core/schedule/rational.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numbers>

namespace cans {
namespace {

using Wide = long double;
constexpr Wide kWideEpsilon = std::numeric_limits<Wide>::epsilon();

// K, by the arithmetic-geometric mean.
Wide QuarterPeriod(Wide l) {
  Wide a = 1;
  for (Wide b = l; a - b > 4 * kWideEpsilon * a;) {
    const Wide mean = (a + b) / 2;
    b = std::sqrt(a * b);
    a = mean;
  }
  return std::numbers::pi_v<Wide> / (2 * a);
}

// sc(u) = −i·sn(i·u) of modulus l, by Landen's descent to modulus 0, where it is sinh(u). Up to
// u = K/2, nothing cancels.
Wide JacobiSc(Wide u, Wide l, Wide k) {
  const Wide next = l * l / ((1 + k) * (1 + k));
  if (next < kWideEpsilon * kWideEpsilon && next * std::exp(2 * u) < kWideEpsilon) {
    return std::sinh(u);
  }
  const Wide inner = JacobiSc(u / (1 + next), next, 2 * std::sqrt(k) / (1 + k));
  return (1 + next) * inner / (1 - next * inner * inner);
}

// c₁ to c₂ᵣ, from index 0.
std::vector<Wide> ZolotarevShifts(int poles, Wide l) {
  const Wide k = std::max(std::sqrt((1 - l) * (1 + l)), kWideEpsilon);
  const Wide spacing = QuarterPeriod(l) / (2 * poles + 1);
  std::vector<Wide> c(2 * poles);
  for (int i = 0; i < poles; ++i) {
    const Wide sc = JacobiSc((i + 1) * spacing, l, k);
    c[i] = l * l * sc * sc;
    c[2 * poles - 1 - i] = 1 / (sc * sc);  // sc(K − u) = 1 / (l·sc(u))
  }
  return c;
}

}  // namespace

double Evaluate(const OddRational& f, double x) {
  Wide sum = f.constant;
  for (const auto [shift, residue] : f.poles) sum += residue / (Wide{x} * x + shift);
  return static_cast<double>(sum * x);
}

OddRational Scaled(OddRational f, double factor) {
  f.constant *= factor;
  for (OddRational::Pole& pole : f.poles) pole.residue *= factor;
  return f;
}

BestRationalFit FitRational(int poles, Interval interval) {
  const Wide b = interval.upper;
  const Wide l = interval.lower / b;
  const std::vector<Wide> c = ZolotarevShifts(poles, l);
  const auto uncentred = [&](Wide x) {
    Wide product = x;
    for (int j = 0; j < 2 * poles; j += 2) product *= (x * x + c[j + 1]) / (x * x + c[j]);
    return product;
  };
  // The least value is at l, and the greatest at 1.
  const Wide m = 2 / (uncentred(l) + uncentred(1));
  BestRationalFit fit{
      .function = {.constant = static_cast<double>(m / b)},
      .error = static_cast<double>(std::max<Wide>(m * uncentred(1) - 1, 0)),
      .first_peak = static_cast<double>(b * std::sqrt((l * l + c[0]) / (1 + c[0])))};
  for (int j = 0; j < 2 * poles; j += 2) {
    Wide residue = m;
    for (int i = 0; i < 2 * poles; i += 2) {
      residue *= (c[i + 1] - c[j]) / (i == j ? 1 : c[i] - c[j]);
    }
    fit.function.poles.push_back(
        {static_cast<double>(c[j] * b * b), static_cast<double>(residue * b)});
  }
  return fit;
}

}  // namespace cans
