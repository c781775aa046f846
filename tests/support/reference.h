// Dense linear algebra in f64, from Eigen, for judging results. Eigen stays out of this header
// because it is slow to compile.
#pragma once

#include <string>
#include <vector>

#include "cans/tensor.h"

namespace cans::test {

struct Dense {
  int64_t rows = 0;
  int64_t cols = 0;
  std::vector<double> values;  // Row-major.

  double& operator()(int64_t i, int64_t j) { return values[i * cols + j]; }
  double operator()(int64_t i, int64_t j) const { return values[i * cols + j]; }
};

Dense operator*(const Dense& a, const Dense& b);
Dense operator*(double scale, Dense a);
Dense operator+(Dense a, const Dense& b);
Dense Transpose(const Dense& a);
Dense Constant(int64_t rows, int64_t cols, double value);
Dense Identity(int64_t order);
Dense Gaussian(int64_t rows, int64_t cols, uint64_t seed);
// Random singular vectors around `spectrum`, which is padded with zeros.
Dense WithSpectrum(int64_t rows, int64_t cols, const std::vector<double>& spectrum, uint64_t seed);
// From 1 down to 1 / condition, evenly on a log scale.
std::vector<double> Graded(int64_t count, double condition);
// The twelve real Muon updates.
std::vector<Dense> RealUpdates();

double Norm(const Dense& a);                         // Frobenius.
double Distance(const Dense& a, const Dense& b);     // Frobenius.
std::vector<double> SingularValues(const Dense& a);  // Largest first.
// The same, down to 1e-8 of the largest, and far sooner: from the Gram matrix.
std::vector<double> LargeSingularValues(const Dense& a);
Dense Polar(const Dense& a);  // By SVD.
double Determinant(const Dense& a);
Dense Inverse(const Dense& a);                         // By QR.
Dense GramError(const Dense& u);                       // UᵀU − I, on the shorter side.
double OrthogonalityError(const Dense& u);             // Its spectral norm.
double BackwardError(const Dense& a, const Dense& u);  // ‖A − U·sym(UᵀA)‖ / ‖A‖.

Tensor ToTensor(const Dense& a, DType dtype);
Tensor Stack(const std::vector<Dense>& matrices, DType dtype);
Dense ToDense(const Tensor& tensor, int64_t index = 0);

}  // namespace cans::test
