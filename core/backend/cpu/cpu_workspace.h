// One matrix's work on the CPU: cuts each operation into blocks, and gives them to threads.
#pragma once

#include "core/backend/backend.h"
#include "core/backend/cpu/crew.h"
#include "core/backend/cpu/geometry.h"
#include "core/backend/cpu/kernels.h"

namespace cans::cpu {

// Holds a batch of one. The order of every sum depends on the shape alone, so results have the same
// bits at any thread count. Precisions below f32 are stored as floats with their low bits clear.
template <typename T>
class CpuWorkspace : public HostWorkspace {
 public:
  static size_t Bytes(const Kernels<T>& kernels, const Layout& layout);

  // `memory` has Bytes(...) bytes, aligned to 64.
  CpuWorkspace(const Kernels<T>& kernels, const Layout& layout, std::byte* memory, Crew& crew);

  void Upload(Matrix out, const HostMatrices& source, const Scaling& scaling) override;
  void Multiply(Matrix a, Matrix b, const Update& update) override;
  void Invert(Matrix a, Coefficient shift, Matrix scratch, const Update& update) override;
  void Combine(Matrix a, const Update& update) override;
  void RefineDiagonal(Matrix tall, Matrix gram) override;
  void Perturb(Matrix tall, const Noise& noise) override;
  void Rescale(Matrix tall) override;
  void Round(Matrix tall) override;
  void Measure(Matrix square) override;
  void Normalize(Matrix square, int root) override;
  States Read() override { return std::span<const MatrixState>(&state_, 1); }
  States Download(Matrix matrix, std::span<std::byte* const> destinations) override;
  double Determinant(Matrix tall) override;
  void Reflect(Matrix tall, Matrix square) override;

 protected:
  // A whole product. Its task has the operands, the form and the end of the terms.
  struct Factors {
    void (*kernel)(const ProductTask<T>& task);
    ProductTask<T> task;
    int64_t splits = 1;  // See Geometry.
  };

  void Product(const Factors& factors, const Update& update);
  void Product(Matrix a, Matrix b, ProductForm form, const Update& update);
  void Finish(Matrix a, const FinishTask<T>& epilogue);
  // Returns whether every pivot was sound.
  bool Eliminate(const CholeskyTask<T>& task);
  // Replaces each entry of the matrix proper with change(entry, row, column). For rare paths.
  void Change(Matrix tall, absl::FunctionRef<double(double, int64_t, int64_t)> change);

  Panels<T> View(Matrix matrix) const;
  Panels<T> Corner(Panels<T> matrix, Block block) const;
  int64_t RowsOf(Matrix matrix) const { return IsTall(matrix) ? geometry_.rows : geometry_.cols; }
  HostShape host_shape() const;
  int DropBits(Matrix matrix) const;
  FinishTask<T> Epilogue(const Update& update) const;

  void For(int64_t count, absl::FunctionRef<void(int64_t index)> task) const;
  // Cuts `matrix` into bands of rows, and adds up what `band` returns for each, in order.
  double SumBands(Matrix matrix, absl::FunctionRef<double(Block)> band) const;
  double ImportNorm(const ImportTask<T>& task, Matrix out) const;

  const Kernels<T>& kernels_;
  const Layout layout_;
  Geometry geometry_;
  T* const memory_;
  Crew& crew_;
  MatrixState state_;
};

}  // namespace cans::cpu
