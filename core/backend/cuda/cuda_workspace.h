// One batch's work on a GPU. Only Read and Download wait for the device's results.
#pragma once

#include <vector>

#include "core/backend/backend.h"
#include "core/backend/cuda/arena.h"
#include "core/backend/cuda/product_check.h"
#include "core/backend/cuda/stream_context.h"

namespace cans::cuda {

class CudaWorkspace final : public Workspace {
 public:
  // `arena` lies in the stream's memory. `seed` draws the vectors that check the products.
  CudaWorkspace(const Layout& layout, const Arena& arena, StreamContext& stream, int seed);

  const absl::Status& status() const { return status_; }
  // Whether any state so far has that flag.
  bool proven_wrong() const;

  void Upload(Matrix out, const HostMatrices& source, const Scaling& scaling) override;
  void Multiply(Matrix a, Matrix b, const Update& update) override;
  void Invert(Matrix /*a*/, Coefficient /*shift*/, Matrix /*scratch*/,
              const Update& /*update*/) override {
    Unsupported();
  }
  void Combine(Matrix a, const Update& update) override;
  void RefineDiagonal(Matrix tall, Matrix gram) override;
  void Perturb(Matrix tall, const Noise& noise) override;
  void Rescale(Matrix tall) override;
  void Round(Matrix tall) override;
  void Measure(Matrix square) override { Normalize(square, 0); }
  void Normalize(Matrix square, int root) override;
  States Read() override { return Fetch({}); }
  States Download(Matrix tall, std::span<std::byte* const> destinations) override;

 private:
  // Runs `operation` unless an earlier one failed.
  void Do(absl::FunctionRef<absl::Status()> operation);
  // Likewise, for one that changes `matrix` and is no product.
  void Change(Matrix matrix, absl::FunctionRef<absl::Status()> operation);
  // For what BackendTraits::inverts tells the planner not to ask for.
  void Unsupported();
  // One call for each row of blocks, up to the diagonal, and each `run` terms of the sums. A
  // `block` of zero takes the whole result.
  absl::Status MultiplyInParts(const Product& whole, int64_t block, int64_t run);
  Epilogue EpilogueOf(const Update& update) const;
  States Fetch(std::span<std::byte* const> destinations);
  size_t host_bytes() const { return layout_.rows * layout_.cols * SizeOf(layout_.dtype); }

  const Layout layout_;
  Arena arena_;
  ProductCheck check_{layout_, arena_};
  StreamContext& stream_;
  std::vector<MatrixState> states_;
  absl::Status status_;
};

}  // namespace cans::cuda
