#include "tests/support/reference.h"

#include <Eigen/Core>
#include <Eigen/Eigenvalues>
#include <Eigen/SVD>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <random>
#include <set>

#include "core/base/element.h"

namespace cans::test {
namespace {

using Matrix = Eigen::MatrixXd;
using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Svd = Eigen::JacobiSVD<Matrix, Eigen::HouseholderQRPreconditioner>;

Matrix ToEigen(const Dense& a) {
  return Eigen::Map<const RowMajor>(a.values.data(), a.rows, a.cols);
}

Dense FromEigen(const Matrix& a) {
  Dense result = Constant(a.rows(), a.cols(), 0);
  Eigen::Map<RowMajor>(result.values.data(), a.rows(), a.cols()) = a;
  return result;
}

Dense Tall(const Dense& a) { return a.rows >= a.cols ? a : Transpose(a); }

Dense Orthonormal(int64_t rows, int64_t cols, uint64_t seed) {
  const Eigen::HouseholderQR<Matrix> qr(ToEigen(Gaussian(rows, cols, seed)));
  return FromEigen(qr.householderQ() * Matrix::Identity(rows, cols));
}

}  // namespace

Dense operator*(const Dense& a, const Dense& b) { return FromEigen(ToEigen(a) * ToEigen(b)); }

Dense operator*(double scale, Dense a) {
  for (double& value : a.values) value *= scale;
  return a;
}

Dense operator+(Dense a, const Dense& b) {
  for (size_t i = 0; i < a.values.size(); ++i) a.values[i] += b.values.at(i);
  return a;
}

Dense Transpose(const Dense& a) { return FromEigen(ToEigen(a).transpose()); }

Dense Constant(int64_t rows, int64_t cols, double value) {
  return {rows, cols, std::vector<double>(rows * cols, value)};
}

Dense Identity(int64_t order) { return FromEigen(Matrix::Identity(order, order)); }

Dense Gaussian(int64_t rows, int64_t cols, uint64_t seed) {
  std::mt19937_64 random(seed);
  std::normal_distribution<double> normal;
  Dense result = Constant(rows, cols, 0);
  for (double& value : result.values) value = normal(random);
  return result;
}

Dense WithSpectrum(int64_t rows, int64_t cols, const std::vector<double>& spectrum, uint64_t seed) {
  const int64_t rank = std::ssize(spectrum);
  Dense middle = Constant(rank, rank, 0);
  for (int64_t i = 0; i < rank; ++i) middle(i, i) = spectrum[i];
  return Orthonormal(rows, rank, seed) * middle * Transpose(Orthonormal(cols, rank, seed + 1000));
}

std::vector<double> Graded(int64_t count, double condition) {
  std::vector<double> spectrum(count, 1);
  for (int64_t i = 1; i < count; ++i)
    spectrum[i] = std::pow(condition, -static_cast<double>(i) / static_cast<double>(count - 1));
  return spectrum;
}

std::vector<Dense> RealUpdates() {
  const char* moved = std::getenv("CANS_TEST_DATA");  // As in the GPU kit.
  const std::filesystem::path data = moved != nullptr ? moved : CANS_TEST_DATA;
  const std::filesystem::directory_iterator folder(data / "momentum");
  std::vector<Dense> updates;
  for (const auto& path : std::set<std::filesystem::path>(begin(folder), end(folder))) {
    std::ifstream file(path, std::ios::binary);
    Dense update;
    char comma = 0;
    file.ignore(128, '(') >> update.rows >> comma >> update.cols;
    std::vector<float> values(update.rows * update.cols);
    file.ignore(128, '\n').read(reinterpret_cast<char*>(values.data()), std::ssize(values) * 4);
    update.values.assign(values.begin(), values.end());
    updates.push_back(std::move(update));
  }
  return updates;
}

double Norm(const Dense& a) { return ToEigen(a).norm(); }

double Distance(const Dense& a, const Dense& b) { return Norm(a + -1 * b); }

std::vector<double> SingularValues(const Dense& a) {
  if (!std::isfinite(Norm(a))) return {NAN};
  const Eigen::VectorXd values = Svd(ToEigen(a)).singularValues();
  return {values.begin(), values.end()};
}

std::vector<double> LargeSingularValues(const Dense& a) {
  const Dense tall = Tall(a);
  const Eigen::SelfAdjointEigenSolver<Matrix> solver(ToEigen(Transpose(tall) * tall),
                                                     Eigen::EigenvaluesOnly);
  const Eigen::VectorXd values = solver.eigenvalues().reverse().cwiseMax(0).cwiseSqrt();
  return {values.begin(), values.end()};
}

Dense Polar(const Dense& a) {
  const Svd svd(ToEigen(a), Eigen::ComputeThinU | Eigen::ComputeThinV);
  return FromEigen(svd.matrixU()) * Transpose(FromEigen(svd.matrixV()));
}

double Determinant(const Dense& a) {
  const Eigen::HouseholderQR<Matrix> qr(ToEigen(a));
  const auto reflections = (qr.hCoeffs().array() != 0).count();
  return qr.matrixQR().diagonal().prod() * (reflections % 2 == 0 ? 1 : -1);
}

Dense Inverse(const Dense& a) {
  return FromEigen(Eigen::HouseholderQR<Matrix>(ToEigen(a)).solve(ToEigen(Identity(a.rows))));
}

Dense GramError(const Dense& u) {
  const Dense tall = Tall(u);
  return Transpose(tall) * tall + -1 * Identity(tall.cols);
}

double OrthogonalityError(const Dense& u) { return SingularValues(GramError(u)).front(); }

double BackwardError(const Dense& a, const Dense& u) {
  const Dense h = Transpose(Tall(u)) * Tall(a);
  return Distance(Tall(a), Tall(u) * (0.5 * (h + Transpose(h)))) / Norm(a);
}

Tensor ToTensor(const Dense& a, DType dtype) {
  Tensor tensor = *Tensor::Allocate(dtype, {a.rows, a.cols});
  for (int64_t i = 0; i < a.rows * a.cols; ++i)
    StoreElement(dtype, tensor.bytes().data(), i, a.values[i]);
  return tensor;
}

Tensor Stack(const std::vector<Dense>& matrices, DType dtype) {
  Dense all{0, matrices[0].cols, {}};
  for (const Dense& a : matrices) {
    all.rows += a.rows;
    all.values.insert(all.values.end(), a.values.begin(), a.values.end());
  }
  return *Tensor::Copy(dtype, {std::ssize(matrices), matrices[0].rows, all.cols},
                       ToTensor(all, dtype).bytes());
}

Dense ToDense(const Tensor& tensor, int64_t index) {
  Dense result = Constant(*(tensor.shape().end() - 2), tensor.shape().back(), 0);
  const int64_t size = result.rows * result.cols;
  for (int64_t i = 0; i < size; ++i)
    result.values[i] = LoadElement(tensor.dtype(), tensor.bytes().data(), index * size + i);
  return result;
}

}  // namespace cans::test
