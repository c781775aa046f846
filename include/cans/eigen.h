// The calls of an Engine or a Client, on Eigen's matrices of floats or doubles. Header only.
//
// A matrix may be stored in either order, or be an expression. A result that missed its tolerance
// is an error here, since there is no report to check.
#pragma once

#include <Eigen/Core>
#include <type_traits>
#include <vector>

#include "absl/status/statusor.h"
#include "cans/tensor.h"

namespace cans::eigen {

template <typename Matrix>
struct Factors {
  static constexpr int kOrder = Matrix::RowsAtCompileTime == Matrix::ColsAtCompileTime
                                    ? Matrix::RowsAtCompileTime
                                    : Eigen::Dynamic;

  Matrix u;
  Eigen::Matrix<typename Matrix::Scalar, kOrder, kOrder> h;
};

namespace internal {

template <typename Scalar>
using ByRows = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

template <typename Matrix>
absl::StatusOr<Tensor> ToTensor(const Matrix* matrices, size_t count) {
  using Scalar = typename Matrix::Scalar;
  static_assert(std::is_same_v<Scalar, float> || std::is_same_v<Scalar, double>,
                "cans takes Eigen's matrices of float or double");
  const int64_t rows = count == 0 ? 0 : matrices->rows(), cols = count == 0 ? 0 : matrices->cols();
  absl::StatusOr<Tensor> tensor = Tensor::Allocate(sizeof(Scalar) == 4 ? DType::kF32 : DType::kF64,
                                                   {static_cast<int64_t>(count), rows, cols});
  for (size_t i = 0; tensor.ok() && i < count; ++i) {
    if (matrices[i].rows() != rows || matrices[i].cols() != cols)
      return absl::InvalidArgumentError("the matrices of one call must have one shape");
    Scalar* const to = reinterpret_cast<Scalar*>(tensor->bytes().data()) + i * rows * cols;
    Eigen::Map<ByRows<Scalar>>(to, rows, cols) = matrices[i];
  }
  return tensor;
}

template <typename Scalar>
Eigen::Map<const ByRows<Scalar>> At(const Tensor& stack, size_t index) {
  const int64_t rows = stack.shape()[1], cols = stack.shape()[2];
  return {reinterpret_cast<const Scalar*>(stack.bytes().data()) + index * rows * cols, rows, cols};
}

// Gives `call` the tensor, and `read` its result.
template <typename Call, typename Read>
auto Run(const absl::StatusOr<Tensor>& tensor, Call call, Read read)
    -> absl::StatusOr<decltype(read(*call(*tensor)))> {
  if (!tensor.ok()) return tensor.status();
  const auto result = call(*tensor);
  if (!result.ok()) return result.status();
  if (result->report.converged) return read(*result);
  return absl::FailedPreconditionError(result->report.zero_matrices > 0
                                           ? "a zero matrix has no polar factor of its own"
                                           : "the result missed its tolerance");
}

template <typename Derived, typename Call>
absl::StatusOr<typename Derived::PlainObject> RunOne(const Eigen::MatrixBase<Derived>& a,
                                                     Call call) {
  return Run(ToTensor(&a.derived(), 1), call, [](const Result& result) {
    return typename Derived::PlainObject(At<typename Derived::Scalar>(result.tensor, 0));
  });
}

}  // namespace internal

// In each of these, `service` is an Engine or a Client.
template <typename Service, typename Derived>
auto Orthogonalize(Service& service, const Eigen::MatrixBase<Derived>& a,
                   const OrthogonalizeOptions& options = {}) {
  return internal::RunOne(a, [&](const Tensor& x) { return service.Orthogonalize(x, options); });
}

template <typename Service, typename Point, typename Step>
auto Retract(Service& service, const Eigen::MatrixBase<Point>& point,
             const Eigen::MatrixBase<Step>& step, const RetractOptions& options = {}) {
  return internal::RunOne(point, [&](const Tensor& x) -> absl::StatusOr<Result> {
    const absl::StatusOr<Tensor> by = internal::ToTensor(&step.derived(), 1);
    if (!by.ok()) return by.status();
    return service.Retract(x, *by, options);
  });
}

template <typename Service, typename Derived>
auto NearestRotation(Service& service, const Eigen::MatrixBase<Derived>& a) {
  return internal::RunOne(a, [&](const Tensor& x) { return service.NearestRotation(x); });
}

// Many matrices of one shape are far quicker in one call than one by one.
template <typename Service, typename Matrix>
absl::StatusOr<std::vector<Matrix>> NearestRotation(Service& service,
                                                    const std::vector<Matrix>& matrices) {
  return internal::Run(
      internal::ToTensor(matrices.data(), matrices.size()),
      [&](const Tensor& x) { return service.NearestRotation(x); },
      [&](const Result& result) {
        std::vector<Matrix> rotations(matrices.size());
        for (size_t i = 0; i < rotations.size(); ++i)
          rotations[i] = internal::At<typename Matrix::Scalar>(result.tensor, i);
        return rotations;
      });
}

template <typename Service, typename Matrix>
absl::StatusOr<std::vector<Factors<Matrix>>> Polar(Service& service,
                                                   const std::vector<Matrix>& matrices,
                                                   const PolarOptions& options = {}) {
  return internal::Run(
      internal::ToTensor(matrices.data(), matrices.size()),
      [&](const Tensor& x) { return service.Polar(x, options); },
      [&](const Decomposition& result) {
        std::vector<Factors<Matrix>> factors(matrices.size());
        for (size_t i = 0; i < factors.size(); ++i) {
          factors[i].u = internal::At<typename Matrix::Scalar>(result.tensor, i);
          factors[i].h = internal::At<typename Matrix::Scalar>(result.hermitian, i);
        }
        return factors;
      });
}

template <typename Service, typename Derived>
absl::StatusOr<Factors<typename Derived::PlainObject>> Polar(Service& service,
                                                             const Eigen::MatrixBase<Derived>& a,
                                                             const PolarOptions& options = {}) {
  auto all = Polar(service, std::vector<typename Derived::PlainObject>(1, a), options);
  if (!all.ok()) return all.status();
  return std::move(all->front());
}

}  // namespace cans::eigen
