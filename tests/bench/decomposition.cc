// Nearest rotations of 3 × 3 from C++, beside Eigen's own way to them.

#include <Eigen/Dense>

#include "cans/eigen.h"
#include "cans/engine.h"

namespace {

std::vector<Eigen::Matrix3f> Matrices(int count) {
  std::vector<Eigen::Matrix3f> matrices(count);
  for (Eigen::Matrix3f& each : matrices) each.setRandom();
  return matrices;
}

Eigen::Matrix3f ByAnSvd(const Eigen::Matrix3f& a) {
  const Eigen::JacobiSVD<Eigen::Matrix3f> svd(a, Eigen::ComputeFullU | Eigen::ComputeFullV);
  Eigen::Matrix3f u = svd.matrixU();
  if (u.determinant() * svd.matrixV().determinant() < 0) u.col(2) *= -1;
  return u * svd.matrixV().transpose();
}

}  // namespace

// On one thread, in one of four ways. `count` must be the same in every call. Returns an entry of
// the last rotation.
extern "C" double RotateInCpp(int way, int count) {
  static cans::Engine engine(1);
  static const std::vector<Eigen::Matrix3f> matrices = Matrices(count);
  static const cans::Tensor tensor = *cans::eigen::internal::ToTensor(matrices.data(), count);
  if (way == 0) return engine.NearestRotation(tensor)->tensor.elements<float>().back();
  if (way == 1) return cans::eigen::NearestRotation(engine, matrices)->back()(2, 2);
  std::vector<Eigen::Matrix3f> rotations;
  rotations.reserve(count);
  for (const Eigen::Matrix3f& a : matrices)
    rotations.push_back(way == 2 ? *cans::eigen::NearestRotation(engine, a) : ByAnSvd(a));
  return rotations.back()(2, 2);
}
