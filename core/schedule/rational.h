// Odd rational functions, and Zolotarev's best approximation of 1 by them on an interval.
#pragma once

#include <vector>

#include "cans/types.h"

namespace cans {

// f(x) = x·(constant + Σ residue / (x² + shift)). Every number is positive, so the sum has no
// cancellation.
struct OddRational {
  struct Pole {
    double shift;
    double residue;
  };

  double constant = 0;
  std::vector<Pole> poles;  // The smallest shift first.
};

double Evaluate(const OddRational& f, double x);

// Returns x -> factor·f(x).
OddRational Scaled(OddRational f, double factor);

struct BestRationalFit {
  OddRational function;
  double error = 0;       // max |f(x) - 1| on the interval.
  double first_peak = 0;  // f rises from 0 to 1 + error here, and then oscillates.
};

// Requires at least one pole, and 0 < lower <= upper.
BestRationalFit FitRational(int poles, Interval interval);

}  // namespace cans
