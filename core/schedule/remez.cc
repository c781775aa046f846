#include "core/schedule/remez.h"

#include <Eigen/LU>
#include <algorithm>
#include <cmath>
#include <numbers>

namespace cans {
namespace {

using Real = long double;
using Polynomial = std::vector<Real>;  // In powers of t, lowest first.

constexpr int kMaxUnknowns = (kMaxDegree + 1) / 2 + 1;
constexpr int kMaxIterations = 60;

Real At(const Polynomial& q, Real t) {
  Real sum = 0;
  for (auto c = q.rbegin(); c != q.rend(); ++c) sum = sum * t + *c;
  return sum;
}

Polynomial Derivative(const Polynomial& q) {
  Polynomial result(q.size() - 1);
  for (size_t k = 1; k < q.size(); ++k) result[k - 1] = static_cast<Real>(k) * q[k];
  return result;
}

// Newton's method, kept inside a bracket on which q is monotone and changes sign.
Real RootBetween(const Polynomial& q, const Polynomial& slope, Real low, Real high) {
  const bool rising = At(q, low) < 0;
  Real t = (low + high) / 2;
  for (int i = 0; i < kMaxIterations; ++i) {
    const Real value = At(q, t);
    const Real next = t - value / At(slope, t);
    if (std::abs(next - t) < 1e-13L) return next;
    ((value < 0) == rising ? low : high) = t;
    t = next > low && next < high ? next : (low + high) / 2;
  }
  return t;
}

// The sign changes of q in (-1, 1), in order. Those of its derivative separate them.
std::vector<Real> Roots(const Polynomial& q) {
  if (q.size() < 2) return {};
  const Polynomial slope = Derivative(q);
  std::vector<Real> ends = Roots(slope);
  ends.push_back(1);
  std::vector<Real> roots;
  Real low = -1;
  for (const Real high : ends) {
    if ((At(q, low) < 0) != (At(q, high) < 0)) roots.push_back(RootBetween(q, slope, low, high));
    low = high;
  }
  return roots;
}

// Writes p(x) = x·q(t) on [a, 1], where x² = centre + radius·t and t runs over [-1, 1]. In powers
// of x, the Remez system turns singular as a approaches 1. In powers of t it does not.
struct Basis {
  explicit Basis(Real lower) : a(lower), centre((1 + a * a) / 2), radius((1 - a) * (1 + a) / 2) {}

  Real X(Real t) const { return std::sqrt(a * a + radius * (t + 1)); }

  // p'(x) = q(t) + 2·(centre / radius + t)·q'(t).
  Polynomial Slope(const Polynomial& q) const {
    Polynomial result(q.size());
    for (size_t k = 0; k < q.size(); ++k) {
      result[k] = static_cast<Real>(2 * k + 1) * q[k];
      if (k > 0) result[k - 1] += 2 * static_cast<Real>(k) * q[k] * centre / radius;
    }
    return result;
  }

  Real a, centre, radius;
};

// Returns x·q((x² - centre) / unit) in powers of x.
OddPolynomial Expand(const Polynomial& q, Real centre, Real unit) {
  Polynomial sum(q.size(), 0);
  for (auto c = q.rbegin(); c != q.rend(); ++c) {
    for (size_t k = sum.size() - 1; k > 0; --k) sum[k] = (sum[k - 1] - centre * sum[k]) / unit;
    sum[0] = *c - centre * sum[0] / unit;
  }
  return {sum.begin(), sum.end()};
}

BestFit ClosedFormCubic(Real a) {
  const Real sum = a * a + a + 1;
  const Real peak = 2 * std::pow(sum / 3, 1.5L);
  const Real ends = a * a + a;
  return {{static_cast<double>(2 * sum / (peak + ends)), static_cast<double>(-2 / (peak + ends))},
          static_cast<double>(std::max(0.0L, (peak - ends) / (peak + ends)))};
}

// The limit of the best fit as the interval closes: x times the Taylor series of 1 / sqrt(x²).
BestFit LimitPolynomial(int terms, const Basis& basis) {
  Polynomial q(terms);
  Real coefficient = 1 / std::sqrt(basis.centre);
  for (int k = 0; k < terms; ++k) {
    q[k] = coefficient;
    coefficient *= -(k + 0.5L) / (k + 1);
  }
  const Real remainder = std::abs(coefficient) * std::pow(basis.radius / basis.centre, terms);
  return {Expand(q, basis.centre, basis.centre), static_cast<double>(remainder)};
}

// Solves p(x_j) = 1 - (-1)^j·error. Returns q's coefficients, followed by the error.
Polynomial Level(const Basis& basis, const std::vector<Real>& points) {
  using Matrix = Eigen::Matrix<Real, Eigen::Dynamic, Eigen::Dynamic, 0, kMaxUnknowns, kMaxUnknowns>;
  using Vector = Eigen::Matrix<Real, Eigen::Dynamic, 1, 0, kMaxUnknowns>;
  const auto size = static_cast<Eigen::Index>(points.size());
  Matrix system(size, size);
  for (Eigen::Index j = 0; j < size; ++j) {
    system(j, 0) = basis.X(points[j]);
    for (Eigen::Index k = 1; k + 1 < size; ++k) system(j, k) = system(j, k - 1) * points[j];
    system(j, size - 1) = j % 2 == 0 ? 1 : -1;
  }
  const Vector solution = system.fullPivLu().solve(Vector::Ones(size));
  return {solution.begin(), solution.end()};
}

BestFit Remez(int terms, const Basis& basis) {
  std::vector<Real> points(terms + 1);
  for (int j = 0; j <= terms; ++j) points[j] = -std::cos(std::numbers::pi_v<Real> * j / terms);
  points.front() = -1;
  points.back() = 1;

  Polynomial q;
  Real worst = 0;
  for (int i = 0; i < kMaxIterations; ++i) {
    q = Level(basis, points);
    const Real levelled = std::abs(q.back());
    q.pop_back();
    const std::vector<Real> extrema = Roots(basis.Slope(q));
    worst = levelled;
    for (const Real t : extrema) worst = std::max(worst, std::abs(basis.X(t) * At(q, t) - 1));
    const bool lost_in_rounding = std::ssize(extrema) != terms - 1;
    if (worst - levelled <= 1e-16L * levelled + 1e-18L || lost_in_rounding) break;
    std::ranges::copy(extrema, points.begin() + 1);
  }
  return {Expand(q, basis.centre, basis.radius), static_cast<double>(worst)};
}

}  // namespace

BestFit FitUnity(int degree, Interval interval) {
  const int terms = (degree + 1) / 2;
  const Basis basis(static_cast<Real>(interval.lower) / interval.upper);
  BestFit fit;
  if (degree == 3) {
    fit = ClosedFormCubic(basis.a);
  } else if (std::pow(basis.radius / basis.centre, terms) < 1e-15L) {
    fit = LimitPolynomial(terms, basis);  // As good as the best fit, to a double's last bit.
  } else {
    fit = Remez(terms, basis);
  }
  fit.polynomial = DivideArgument(std::move(fit.polynomial), interval.upper);
  return fit;
}

}  // namespace cans
