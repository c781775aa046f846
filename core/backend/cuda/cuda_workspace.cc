#include "core/backend/cuda/cuda_workspace.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

#include "core/backend/cuda/kernels.h"
#include "core/backend/cuda/plugin.h"
#include "core/base/status.h"

namespace cans::cuda {
namespace {

std::byte* BytesOf(const DeviceMatrices& matrices) {
  return static_cast<std::byte*>(matrices.data);
}

}  // namespace

CudaWorkspace::CudaWorkspace(const Layout& layout, const Arena& arena, StreamContext& stream,
                             int seed)
    : layout_(layout), arena_(arena), stream_(stream), states_(arena.context.count) {
  arena_.context.stream = stream.handle();
  Do([&] { return check_.Start(seed); });
}

bool CudaWorkspace::proven_wrong() const {
  return std::ranges::any_of(states_, &MatrixState::proven_wrong);
}

void CudaWorkspace::Upload(Matrix out, const HostMatrices& source, const Scaling& scaling) {
  Change(out, [&] {
    ImportSource raw{arena_.transfer, {}, source.weight, source.second_weight};
    CANS_RETURN_IF_ERROR(stream_.Send(source.first, host_bytes(), BytesOf(raw.first)));
    if (!source.second.empty()) {
      raw.second = arena_.second_transfer;
      CANS_RETURN_IF_ERROR(stream_.Send(source.second, host_bytes(), BytesOf(raw.second)));
    }
    return Check(Import(arena_.context, raw, scaling, arena_[out]), "the import kernels");
  });
}

// The terms of XᵀX in one call. A narrow matrix has the tightest tolerance, and if its entries are
// alike, a longer sum would misstate its residual. With many more rows, the calls' own sum would.
static int64_t RunOf(const Layout& layout) {
  constexpr int64_t kNarrow = 32, kShortRun = 128, kManyRows = 1 << 16;
  const bool short_runs =
      layout.precision >= Precision::kF32 && layout.cols <= kNarrow && layout.rows <= kManyRows;
  return short_runs ? kShortRun : TermsPerCall(layout.precision);
}

void CudaWorkspace::Multiply(Matrix a, Matrix b, const Update& update) {
  if (update.compensated) return Unsupported();
  Do([&]() -> absl::Status {
    const bool square = !IsTall(update.out);
    const DeviceMatrices left = square ? arena_.View(a).Transposed() : arena_.View(a);
    const int64_t block = !square ? 0 : (IsTall(a) ? layout_.gram_block : layout_.square_block);
    const int64_t run = square ? RunOf(layout_) : left.cols;
    CANS_ASSIGN_OR_RETURN(const Prediction prediction, check_.Predict(left, b, update));

    // cuBLAS has one alpha and one beta for the whole batch, and one type for its addend and its
    // result. Nor may a sum be rounded to 16 bits between two calls, or before a large identity
    // cancels most of it.
    constexpr double kLargeIdentity = 4;
    const bool may_round = left.cols <= run && std::abs(update.identity.value) < kLargeIdentity;
    Epilogue epilogue = EpilogueOf(update);
    epilogue.mirror = block > 0;
    const DType dtype = epilogue.out.dtype;
    const bool direct = update.alpha.power == 0 && update.beta.power == 0 &&
                        (!update.addend || epilogue.addend.dtype == dtype) &&
                        (may_round || dtype >= DType::kF32);
    Product product{.left = left, .right = arena_.View(b)};
    if (direct) {
      product.addend = std::exchange(epilogue.addend, {});
      product.alpha = std::exchange(epilogue.alpha, {1}).value;
      product.beta = epilogue.beta.value;
    }
    epilogue.value = product.out = direct ? epilogue.out : arena_.UnroundedView(update.out);
    CANS_RETURN_IF_ERROR(MultiplyInParts(product, block, run));
    return check_.Finish(update.out, epilogue, prediction);
  });
}

absl::Status CudaWorkspace::MultiplyInParts(const Product& whole, int64_t block, int64_t run) {
  const int64_t depth = whole.left.cols;
  const int64_t band = block > 0 ? block : whole.out.rows;
  for (int64_t row = 0; row < whole.out.rows; row += band) {
    const int64_t rows = std::min(band, whole.out.rows - row);
    const int64_t cols = block > 0 ? row + rows : whole.out.cols;
    Product part = whole;
    part.out = whole.out.Block(row, 0, rows, cols);
    if (whole.addend.exists()) part.addend = whole.addend.Block(row, 0, rows, cols);
    for (int64_t first = 0; first < depth; first += run) {
      const int64_t terms = std::min(run, depth - first);
      part.left = whole.left.Block(row, first, rows, terms);
      part.right = whole.right.Block(first, 0, terms, cols);
      CANS_RETURN_IF_ERROR(stream_.blas().Multiply(arena_.context, layout_.precision, part));
      part.addend = part.out;
      part.beta = 1;
    }
  }
  return absl::OkStatus();
}

void CudaWorkspace::Combine(Matrix a, const Update& update) {
  Epilogue epilogue = EpilogueOf(update);
  epilogue.value = arena_.View(a);
  Do([&] { return check_.Finish(update.out, epilogue); });
}

void CudaWorkspace::RefineDiagonal(Matrix tall, Matrix gram) {
  Change(gram, [&] {
    return Check(
        SumRowSquares(arena_.context, arena_.View(tall).Transposed(), arena_[gram], arena_.scratch),
        "the diagonal kernels");
  });
}

void CudaWorkspace::Perturb(Matrix tall, const Noise& noise) {
  Change(tall, [&] {
    return Check(
        AddNoise(arena_.context, arena_[tall], arena_.transfer.rows, arena_.transfer.cols, noise),
        "the noise kernel");
  });
}

void CudaWorkspace::Rescale(Matrix tall) {
  Change(tall,
         [&] { return Check(ScaleToUnit(arena_.context, arena_[tall]), "the scaling kernels"); });
}

void CudaWorkspace::Round(Matrix tall) {
  Change(tall, [&] {
    return Check(RoundTo(arena_.context, arena_[tall], layout_.dtype), "the rounding kernel");
  });
}

void CudaWorkspace::Normalize(Matrix square, int root) {
  Do([&] {
    return Check(MeasureSpectrum(arena_.context, arena_[square], layout_.cols, root),
                 "the norm kernels");
  });
}

Workspace::States CudaWorkspace::Download(Matrix tall, std::span<std::byte* const> destinations) {
  Do([&] {
    return Check(Export(arena_.context, arena_[tall], arena_.transfer), "the export kernel");
  });
  if (!StreamContext::ArePinned(destinations)) return Fetch(destinations);
  // The states come first, because a matrix with no result must keep its input.
  CANS_ASSIGN_OR_RETURN(const auto states, Read());
  std::vector<std::byte*> wanted(destinations.begin(), destinations.end());
  for (size_t i = 0; i < wanted.size(); ++i) {
    if (!states[i].has_result()) wanted[i] = nullptr;
  }
  Do([&] { return stream_.ReceivePinned(BytesOf(arena_.transfer), host_bytes(), wanted); });
  if (!status_.ok()) return status_;
  return states;
}

void CudaWorkspace::Do(absl::FunctionRef<absl::Status()> operation) {
  if (!status_.ok()) return;
  status_ = operation();
  if (status_.ok()) return;
  // cuBLAS hides the cause of a failure. If it is a sticky error, the stream names it.
  if (absl::Status cause = stream_.Wait(); absl::IsUnavailable(cause)) status_ = std::move(cause);
}

void CudaWorkspace::Change(Matrix matrix, absl::FunctionRef<absl::Status()> operation) {
  check_.Forget(matrix);
  Do(operation);
}

void CudaWorkspace::Unsupported() {
  Do([] { return absl::InternalError("the CUDA backend was asked for a rational step"); });
}

Epilogue CudaWorkspace::EpilogueOf(const Update& update) const {
  return {.addend = update.addend ? arena_.View(*update.addend) : DeviceMatrices{},
          .out = arena_.View(update.out),
          .alpha = update.alpha,
          .beta = update.beta,
          .identity = update.identity,
          .order = layout_.cols};
}

Workspace::States CudaWorkspace::Fetch(std::span<std::byte* const> destinations) {
  const auto* const base = reinterpret_cast<const std::byte*>(arena_.context.states);
  const size_t state_bytes = states_.size() * sizeof(MatrixState);
  const auto first = static_cast<size_t>(BytesOf(arena_.transfer) - base);
  const size_t each = host_bytes();
  const auto scatter = [&](size_t offset, std::span<const std::byte> piece) {
    const size_t end = offset + piece.size();
    if (offset < state_bytes) {
      std::memcpy(reinterpret_cast<std::byte*>(states_.data()) + offset, piece.data(),
                  std::min(end, state_bytes) - offset);
    }
    for (size_t at = std::max(offset, first); at < end;) {
      const size_t member = (at - first) / each;
      const size_t within = (at - first) % each;
      const size_t length = std::min(each - within, end - at);
      if (states_[member].has_result())
        std::memcpy(destinations[member] + within, &piece[at - offset], length);
      at += length;
    }
  };
  Do([&] { return check_.Conclude(); });
  Do([&] { return stream_.Receive(base, first + destinations.size() * each, scatter); });
  if (!status_.ok()) return status_;
  return std::span<const MatrixState>(states_);
}

}  // namespace cans::cuda
