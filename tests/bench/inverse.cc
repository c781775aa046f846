// The CPU backend's inverse and its general product, each alone.

#include <chrono>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"

// `input` is a square matrix of f32, or of f64 if `wide`. Returns the seconds that one operation
// takes, as the mean of `repeats`: an inverse of its Gram matrix, or else a product with that.
extern "C" double TimeOperation(int side, bool wide, bool inverse, int repeats,
                                const std::byte* input) {
  using cans::Matrix;
  static const auto backend =
      cans::cpu::MakeBackend(*cans::cpu::SupportedKernels().front(), 0,
                             std::make_shared<cans::BufferPool>(size_t{1} << 30));
  const cans::Layout layout{side, side, false, wide ? cans::DType::kF64 : cans::DType::kF32,
                            wide ? cans::Precision::kF64 : cans::Precision::kF32};
  double seconds = -1;
  const auto body = [&](cans::Workspace& w, size_t /*first*/, size_t /*count*/) {
    w.Upload(Matrix::kTallA, {.first = {&input, 1}}, {});
    w.Multiply(Matrix::kTallA, Matrix::kTallA, {.out = Matrix::kSquareA});
    const auto start = std::chrono::steady_clock::now();
    for (int i = 0; i < repeats; ++i) {
      inverse ? w.Invert(Matrix::kSquareA, {1}, Matrix::kUnrounded, {.out = Matrix::kSquareB})
              : w.Multiply(Matrix::kTallA, Matrix::kSquareA, {.out = Matrix::kTallB});
    }
    const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
    if (!w.Read()->front().pivot_failed) seconds = elapsed.count() / repeats;
  };
  backend->Run({{layout, 1}}, body, [](const absl::Status&, size_t, size_t) {});
  return seconds;
}
