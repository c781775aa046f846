// The Workspace operations, one by one, against Eigen. A new backend starts here.

#include <cmath>

#include "core/backend/cpu/cpu_backend.h"
#include "core/polar/self_test.h"
#include "core/schedule/precision.h"
#include "tests/support/backend_test.h"

namespace cans::test {
namespace {

class Conformance : public BackendTest {
 protected:
  using Operations = std::function<void(Workspace&)>;

  // Uploads tall `inputs` to kTallA, operates, and returns kTallB with each state.
  std::vector<std::pair<Dense, MatrixState>> Operate(const Layout& layout,
                                                     const std::vector<Dense>& inputs,
                                                     const Operations& operations) {
    std::vector<Tensor> tensors;
    std::vector<const std::byte*> sources;
    std::vector<std::byte*> destinations;
    for (const Dense& input : inputs) {
      tensors.push_back(ToTensor(layout.transposed ? Transpose(input) : input, layout.dtype));
      sources.push_back(tensors.back().bytes().data());
      destinations.push_back(tensors.back().bytes().data());
    }
    std::vector<std::pair<Dense, MatrixState>> results(inputs.size());
    const auto body = [&](Workspace& workspace, size_t first, size_t count) {
      workspace.Upload(Matrix::kTallA, {.first = std::span(sources).subspan(first, count)}, {});
      operations(workspace);
      const auto states =
          workspace.Download(Matrix::kTallB, std::span(destinations).subspan(first, count)).value();
      for (size_t i = 0; i < count; ++i) {
        const Dense result = ToDense(tensors[first + i]);
        results[first + i] = {layout.transposed ? Transpose(result) : result, states[i]};
      }
    };
    backend_->Run({{layout, inputs.size()}}, body,
                  [](const absl::Status& status, size_t, size_t) { FAIL() << status; });
    return results;
  }
};

TEST_P(Conformance, ProductsAndEpiloguesMatchEigen) {
  const std::pair<int, int> shapes[] = {{1, 1},     {13, 7},    {64, 4},  {129, 65},
                                        {300, 210}, {2200, 20}, {8300, 3}};
  for (const Precision precision :
       {Precision::kBF16, Precision::kF16, Precision::kTF32, Precision::kF32, Precision::kF64}) {
    if (!Supports(precision)) continue;
    for (const auto& [rows, cols] : shapes) {
      for (const bool transposed : {false, true}) {
        const double unit = 1 / std::sqrt(rows);
        const std::vector<Dense> inputs = {unit * Gaussian(rows, cols, 1),
                                           3 * unit * Gaussian(rows, cols, 2)};
        const auto results =
            Operate({rows, cols, transposed, DType::kF64, precision}, inputs, [](Workspace& w) {
              w.Multiply(Matrix::kTallA, Matrix::kTallA, {.out = Matrix::kSquareA});
              w.Normalize(Matrix::kSquareA, 2);
              w.Multiply(Matrix::kSquareA, Matrix::kSquareA,
                         {Matrix::kUnrounded, {0.5, 4}, Matrix::kSquareA, {2, 2}, {0.25}});
              w.Combine(Matrix::kUnrounded, {.out = Matrix::kSquareB, .alpha = {2}});
              w.Multiply(Matrix::kTallA, Matrix::kSquareB,
                         {Matrix::kTallB, {1.5}, Matrix::kTallA, {0.75}});
            });
        const double bound = (precision < Precision::kF32 ? 4 : 60) * LimitsOf(precision).roundoff;
        for (size_t i = 0; i < inputs.size(); ++i) {
          SCOPED_TRACE(testing::Message()
                       << Name(precision) << " " << rows << "x" << cols << " " << transposed);
          const auto& [actual, state] = results[i];
          const Dense gram = Transpose(inputs[i]) * inputs[i];
          const Dense r = state.factor * state.factor * gram;
          const Dense expected =
              3 * inputs[i] * (0.5 * r * r + 2 * r + 0.25 * Identity(cols)) + 0.75 * inputs[i];
          EXPECT_LE(Distance(actual, expected), bound * Norm(expected));
          EXPECT_NEAR(state.mean, std::pow(Norm(inputs[i]), 2) / cols, bound * state.mean);
          EXPECT_NEAR(state.spread, Distance(gram, state.mean * Identity(cols)),
                      bound * Norm(gram));
        }
      }
    }
  }
}

TEST_P(Conformance, InversesMatchEigen) {
  if (!backend_->info().traits.inverts) return;
  for (const Precision precision : {Precision::kF32, Precision::kF64}) {
    for (const int n : {1, 2, 7, 16, 17, 50, 96, 97, 160, 290}) {
      const Dense x = 1 / std::sqrt(n) * Gaussian(n + 3, n, n);
      const auto results =
          Operate({n + 3, n, false, DType::kF64, precision}, {x}, [](Workspace& w) {
            w.Multiply(Matrix::kTallA, Matrix::kTallA, {.out = Matrix::kSquareA});
            w.Invert(Matrix::kSquareA, {0.05}, Matrix::kUnrounded,
                     {Matrix::kSquareB, {2}, Matrix::kSquareA, {0.5}, {-1}});
            w.Multiply(Matrix::kTallA, Matrix::kSquareB, {.out = Matrix::kTallB});
          });
      const Dense r = Transpose(x) * x;
      const Dense expected = x * (2 * Inverse(r + 0.05 * Identity(n)) + 0.5 * r + -1 * Identity(n));
      EXPECT_LE(Distance(results[0].first, expected),
                100 * LimitsOf(precision).roundoff * Norm(expected))
          << Name(precision) << " " << n;
    }
  }
}

TEST_P(Conformance, CompensatedSumsOfAlikeTermsAreUnbiased) {
  if (!backend_->info().traits.inverts) return;
  for (const auto& [rows, cols] : {std::pair{1000, 3}, {70000, 3}, {300, 290}}) {
    for (const double entry : {0.7, 1.37, 1.9}) {
      const Dense x = ToDense(ToTensor(Constant(rows, cols, entry), DType::kF32));
      const auto results = Operate({rows, cols}, {x}, [](Workspace& w) {
        w.Multiply(Matrix::kTallA, Matrix::kTallA, {.out = Matrix::kSquareA, .compensated = true});
        w.Multiply(Matrix::kTallA, Matrix::kSquareA, {.out = Matrix::kTallB, .compensated = true});
      });
      EXPECT_NEAR(results[0].first(rows - 1, 1) / (std::pow(x(0, 0), 3) * rows * cols), 1,
                  8 * 0x1p-24);
    }
  }
}

TEST_P(Conformance, EveryElementTypeMakesTheRoundTrip) {
  for (const DType dtype : {DType::kBF16, DType::kF16, DType::kF32, DType::kF64}) {
    const Dense input = ToDense(ToTensor(1e-3 * Gaussian(301, 19, 3), dtype));
    const auto results =
        Operate({301, 19, true, dtype, Precision::kF64}, {input}, [](Workspace& w) {
          w.Combine(Matrix::kTallA, {.out = Matrix::kTallB});
          w.Round(Matrix::kTallB);
        });
    EXPECT_EQ(results[0].first.values, input.values) << Name(dtype);
  }
}

TEST_P(Conformance, FlagsEachMatrixOnItsOwn) {
  const auto results = Operate(
      {3, 2, false, DType::kF16, Precision::kF32},
      {Constant(3, 2, 0), Constant(3, 2, NAN), Constant(3, 2, 1), Constant(3, 2, 6e4)},
      [](Workspace& w) { w.Combine(Matrix::kTallA, {.out = Matrix::kTallB, .alpha = {2}}); });
  EXPECT_TRUE(results[0].second.zero);
  EXPECT_FALSE(results[1].second.input_finite);
  EXPECT_TRUE(std::isnan(results[1].first(0, 0))) << "a refused input stays as it was";
  EXPECT_TRUE(results[2].second.input_finite && results[2].second.output_finite &&
              !results[2].second.zero);
  EXPECT_EQ(results[2].first(2, 1), 2);
  EXPECT_FALSE(results[3].second.output_finite);
}

TEST_P(Conformance, PassesTheSelfTest) {
  EXPECT_EQ(SelfTest(*backend_, *cpu::MakeBackend(cpu::kPortableKernels, 1, buffers_)),
            absl::OkStatus());
}

CANS_ON_EVERY_BACKEND(Conformance);

}  // namespace
}  // namespace cans::test
