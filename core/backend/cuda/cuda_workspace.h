// One batch's work on a GPU. Only Read and Download wait for the device's results.
#pragma once

#include <vector>

#include "core/backend/backend.h"
#include "core/backend/cuda/arena.h"
#include "core/backend/cuda/stream_context.h"

namespace cans::cuda {

class CudaWorkspace final : public Workspace {
 public:
  // `memory` is the stream's arena, with room for Arena(layout, count).
  CudaWorkspace(const Layout& layout, int count, std::byte* memory, StreamContext& stream);

  const absl::Status& status() const { return status_; }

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
  // For what BackendTraits::inverts tells the planner not to ask for.
  void Unsupported();
  absl::Status Gemm(Matrix a, Matrix b, bool tall, double alpha, double beta,
                    const DeviceMatrices& out);
  absl::Status RunEpilogue(const DeviceMatrices& value, const Update& update);
  States Fetch(std::span<std::byte* const> destinations);
  size_t host_bytes() const { return layout_.rows * layout_.cols * SizeOf(layout_.dtype); }

  const Layout layout_;
  Arena arena_;
  StreamContext& stream_;
  std::vector<MatrixState> states_;
  absl::Status status_;
};

}  // namespace cans::cuda
