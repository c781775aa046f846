// Odd polynomials, the steps of a Newton-Schulz iteration.
#pragma once

#include <vector>

namespace cans {

// p(x) = c[0]·x + c[1]·x³ + c[2]·x⁵ + ...
using OddPolynomial = std::vector<double>;

inline int Degree(const OddPolynomial& p) { return 2 * static_cast<int>(p.size()) - 1; }

inline double Evaluate(const OddPolynomial& p, double x) {
  const long double square = static_cast<long double>(x) * x;
  long double sum = 0;
  for (auto c = p.rbegin(); c != p.rend(); ++c) sum = sum * square + *c;
  return static_cast<double>(sum * x);
}

// Returns x -> p(x / divisor).
inline OddPolynomial DivideArgument(OddPolynomial p, double divisor) {
  long double power = divisor;
  for (double& c : p) {
    c = static_cast<double>(c / power);
    power *= static_cast<long double>(divisor) * divisor;
  }
  return p;
}

}  // namespace cans
