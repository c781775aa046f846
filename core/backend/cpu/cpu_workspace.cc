#include "core/backend/cpu/cpu_workspace.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numeric>

namespace cans::cpu {
namespace {

constexpr int64_t kMaxBands = 256;
constexpr int64_t kMinBandElements = 1 << 15;
constexpr int64_t kMinBlock = 48;  // Three panels of the widest vector.

int64_t DivideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }
int64_t RoundUp(int64_t a, int64_t b) { return DivideUp(a, b) * b; }

// The largest magnitude in a host matrix, or infinity if anything in it is not finite.
template <typename T>
double Largest(const ImportTask<T>& task) {
  return WithElement(task.shape.dtype, [&](auto element) {
    const auto* first = reinterpret_cast<const decltype(element)*>(task.first);
    const auto* second = reinterpret_cast<const decltype(element)*>(task.second);
    double largest = 0;
    for (int64_t i = 0; i < task.shape.rows * task.shape.cols; ++i) {
      double value = task.weight * Widen(first[i]);
      if (second != nullptr) value += task.second_weight * Widen(second[i]);
      if (!std::isfinite(value)) return std::numeric_limits<double>::infinity();
      largest = std::max(largest, std::abs(value));
    }
    return largest;
  });
}

}  // namespace

// The blocks of a matrix, or of its lower triangle. In a triangle, the half-empty blocks on the
// diagonal come last, where they even out the threads' finishing times.
struct Tiling {
  int64_t rows, cols, side;
  bool triangle;

  int64_t count() const {
    const int64_t across = DivideUp(cols, side);
    return triangle ? across * (across + 1) / 2 : DivideUp(rows, side) * across;
  }

  Block operator[](int64_t index) const {
    const int64_t across = DivideUp(cols, side);
    int64_t i = index / across;
    int64_t j = index % across;
    if (const int64_t below = across * (across - 1) / 2; triangle && index >= below) {
      i = j = index - below;
    } else if (triangle) {
      for (i = 1, j = index; j >= i; ++i) j -= i;
    }
    return {i * side, j * side, std::min(side, rows - i * side), std::min(side, cols - j * side)};
  }
};

template <typename T>
CpuWorkspace<T>::Geometry::Geometry(int64_t lanes, const Layout& layout)
    : rows(RoundUp(layout.rows, lanes)), cols(RoundUp(layout.cols, lanes)) {
  // An odd number of line pairs, so that the same row of each panel falls in different cache sets.
  constexpr int64_t kLinePair = 128 / sizeof(T);
  const auto stride = [&](int64_t height) {
    return (DivideUp(height * lanes, kLinePair) | 1) * kLinePair;
  };
  tall_stride = stride(rows);
  square_stride = stride(cols);
  // A small Gram matrix has too few blocks to share out, so its long sums are split instead.
  splits = cols > 2 * kMaxBlock
               ? 1
               : std::clamp<int64_t>(rows / std::max<int64_t>(1024, 8 * cols), 1, 64);

  const int64_t panels = cols / lanes;
  int64_t next = 0;
  for (int i = 0; i < kMatrixCount; ++i) {
    matrices[i] = next;
    const auto matrix = static_cast<Matrix>(i);
    if (matrix == Matrix::kSpare && !layout.spare) continue;
    next += panels * (IsTall(matrix) ? tall_stride : square_stride);
  }
  partial_sums = next;
  scratch = next + (splits > 1 ? splits * panels * square_stride : 0);
  scratch_per_thread = kMaxBlock * std::min(cols, kMaxBlock) +
                       (layout.precision == Precision::kBF16 ? kPairScratch : 0);
}

template <typename T>
size_t CpuWorkspace<T>::Bytes(const Kernels<T>& kernels, const Layout& layout, int threads) {
  const Geometry geometry(kernels.lanes, layout);
  return static_cast<size_t>(geometry.scratch + threads * geometry.scratch_per_thread) * sizeof(T);
}

template <typename T>
CpuWorkspace<T>::CpuWorkspace(const Kernels<T>& kernels, const Layout& layout, std::byte* memory,
                              ThreadPool* pool)
    : kernels_(kernels),
      layout_(layout),
      geometry_(kernels.lanes, layout),
      memory_(reinterpret_cast<T*>(memory)),
      pool_(pool) {}

template <typename T>
void CpuWorkspace<T>::Upload(Matrix out, const HostMatrices& source, const Scaling& scaling) {
  ImportTask<T> task{.shape = host_shape(),
                     .first = source.first[0],
                     .second = source.second.empty() ? nullptr : source.second[0],
                     .weight = source.weight,
                     .second_weight = source.second_weight,
                     .drop_bits = DropBits(out),
                     .out = View(out)};
  state_.divisor = 1;
  state_.zero = false;
  // Nearly every matrix is of ordinary size, and this one pass is all that it needs.
  double norm = ImportNorm(task, out);
  if (norm > 0x1p-14 && norm < 0x1p14) {
    if (scaling.rule != Scaling::Rule::kFrobenius) return;
  } else {
    const double largest = Largest(task);
    state_.zero = largest == 0;
    state_.input_finite &= std::isfinite(largest);
    if (state_.zero || !state_.input_finite || scaling.rule == Scaling::Rule::kNone) return;
    task.multiplier = UnitMultiplier(largest);
    norm = ImportNorm(task, out);
  }
  task.multiplier = FinalMultiplier(scaling, task.multiplier, norm);
  state_.divisor = 1 / task.multiplier.first / task.multiplier.second;
  ImportNorm(task, out);
}

template <typename T>
void CpuWorkspace<T>::Multiply(Matrix a, Matrix b, const Update& update) {
  const bool symmetric = !IsTall(update.out);
  const int64_t depth = symmetric ? RowsOf(a) : geometry_.cols;
  const int64_t splits = symmetric && IsTall(a) ? geometry_.splits : 1;
  Tiling tiling{RowsOf(update.out), geometry_.cols, kMaxBlock * 4 / sizeof(T), symmetric};
  while (pool_ != nullptr && tiling.side > kMinBlock &&
         tiling.count() * splits < 4 * pool_->threads()) {
    tiling.side /= 2;
  }
  const FinishTask<T> epilogue = Epilogue(update);
  const auto sum_terms = [&](Block block, Panels<T> sums, int64_t begin, int64_t end, int thread) {
    T* const scratch_end =
        memory_ + geometry_.scratch + (thread + 1) * geometry_.scratch_per_thread;
    T* const pairs = layout_.precision == Precision::kBF16 ? scratch_end - kPairScratch : nullptr;
    FinishTask<T> fused = epilogue;
    fused.block = block;
    kernels_.product({View(a), View(b), sums, block, begin, end, symmetric, pairs, &fused});
  };
  const auto finish_mirrored = [&](Block block, Panels<T> sums) {
    FinishTask<T> task = epilogue;
    task.sums = sums;
    task.block = block;
    task.mirror = true;
    kernels_.finish(task);
  };

  if (splits == 1) {
    return For(tiling.count(), [&](int64_t index, int thread) {
      const Block block = tiling[index];
      const Panels<T> sums{memory_ + geometry_.scratch + thread * geometry_.scratch_per_thread,
                           block.rows * kernels_.lanes};
      sum_terms(block, sums, 0, depth, thread);
      if (symmetric) finish_mirrored(block, sums);
    });
  }

  const auto partial = [&](int64_t split, Block block) {
    const int64_t size = geometry_.cols / kernels_.lanes * geometry_.square_stride;
    return Corner({memory_ + geometry_.partial_sums + split * size, geometry_.square_stride},
                  block);
  };
  const int64_t runs = DivideUp(depth, kDepth);
  For(tiling.count() * splits, [&](int64_t index, int thread) {
    const Block block = tiling[index % tiling.count()];
    const int64_t split = index / tiling.count();
    sum_terms(block, partial(split, block), runs * split / splits * kDepth,
              std::min(depth, runs * (split + 1) / splits * kDepth), thread);
  });
  For(tiling.count(), [&](int64_t index, int /*thread*/) {
    const Block block = tiling[index];
    const Panels<T> total = partial(0, block);
    for (int64_t split = 1; split < splits; ++split) {
      kernels_.finish({.sums = partial(split, block),
                       .addend = total,
                       .out = total,
                       .block = {0, 0, block.rows, block.cols},
                       .alpha = 1,
                       .beta = 1});
    }
    finish_mirrored(block, total);
  });
}

template <typename T>
void CpuWorkspace<T>::Combine(Matrix a, const Update& update) {
  SumBands(a, [&](Block band) {
    FinishTask<T> task = Epilogue(update);
    task.sums = Corner(View(a), band);
    task.block = band;
    kernels_.finish(task);
    return 0.0;
  });
}

template <typename T>
void CpuWorkspace<T>::RefineDiagonal(Matrix tall, Matrix gram) {
  For(geometry_.cols / kernels_.lanes, [&](int64_t panel, int /*thread*/) {
    const int64_t col = panel * kernels_.lanes;
    kernels_.column_squares(Corner(View(tall), {0, col}).data, geometry_.rows,
                            Corner(View(gram), {col, col}).data);
  });
}

template <typename T>
void CpuWorkspace<T>::Round(Matrix tall) {
  const Panels<T> matrix = View(tall);
  For(geometry_.cols / kernels_.lanes, [&](int64_t panel, int /*thread*/) {
    kernels_.round(matrix.data + panel * matrix.stride, geometry_.rows * kernels_.lanes,
                   layout_.dtype);
  });
}

template <typename T>
void CpuWorkspace<T>::Measure(Matrix square) {
  const Panels<T> matrix = View(square);
  const int64_t lanes = kernels_.lanes;
  long double trace = 0;
  for (int64_t i = 0; i < layout_.cols; ++i) {
    trace += matrix.data[i / lanes * matrix.stride + i * lanes + i % lanes];
  }
  state_.mean = static_cast<double>(trace / layout_.cols);
  state_.spread = std::sqrt(SumBands(square, [&](Block band) {
    return kernels_.deviation(matrix, band, state_.mean, layout_.cols);
  }));
}

template <typename T>
void CpuWorkspace<T>::Normalize(Matrix square, int root) {
  Measure(square);
  state_.factor = GelfandFactor(state_, layout_.cols, root);
}

template <typename T>
Workspace::States CpuWorkspace<T>::Download(Matrix tall, std::span<std::byte* const> destinations) {
  if (state_.input_finite) {
    const double bad_bands = SumBands(tall, [&](Block band) {
      return kernels_.export_block(View(tall), band, host_shape(), destinations[0]) ? 0.0 : 1.0;
    });
    state_.output_finite = bad_bands == 0;
  }
  return Read();
}

template <typename T>
Panels<T> CpuWorkspace<T>::View(Matrix matrix) const {
  return {memory_ + geometry_.matrices[static_cast<int>(matrix)],
          IsTall(matrix) ? geometry_.tall_stride : geometry_.square_stride};
}

template <typename T>
Panels<T> CpuWorkspace<T>::Corner(Panels<T> matrix, Block block) const {
  return {matrix.data + block.col / kernels_.lanes * matrix.stride + block.row * kernels_.lanes,
          matrix.stride};
}

template <typename T>
HostShape CpuWorkspace<T>::host_shape() const {
  return {layout_.dtype, layout_.rows, layout_.cols, layout_.transposed};
}

template <typename T>
int CpuWorkspace<T>::DropBits(Matrix matrix) const {
  if (matrix == Matrix::kUnrounded || layout_.precision >= Precision::kF32) return 0;
  return layout_.precision == Precision::kBF16 ? 16 : 13;
}

template <typename T>
FinishTask<T> CpuWorkspace<T>::Epilogue(const Update& update) const {
  return {.addend = update.addend ? View(*update.addend) : Panels<T>{},
          .out = View(update.out),
          .alpha = static_cast<T>(update.alpha.For(state_)),
          .beta = static_cast<T>(update.beta.For(state_)),
          .identity = static_cast<T>(update.identity),
          .order = layout_.cols,
          .drop_bits = DropBits(update.out)};
}

template <typename T>
void CpuWorkspace<T>::For(int64_t count, ThreadPool::Task task) const {
  if (pool_ != nullptr) return pool_->For(count, task);
  for (int64_t index = 0; index < count; ++index) task(index, 0);
}

template <typename T>
double CpuWorkspace<T>::SumBands(Matrix matrix, absl::FunctionRef<double(Block)> band) const {
  const int64_t rows = RowsOf(matrix);
  const int64_t height =
      RoundUp(std::max(DivideUp(rows, kMaxBands), kMinBandElements / geometry_.cols), 128);
  const int64_t count = DivideUp(rows, height);
  std::array<double, kMaxBands> sums;
  For(count, [&](int64_t index, int /*thread*/) {
    sums[index] =
        band({index * height, 0, std::min(height, rows - index * height), geometry_.cols});
  });
  return std::accumulate(sums.begin(), sums.begin() + count, 0.0);
}

template <typename T>
double CpuWorkspace<T>::ImportNorm(const ImportTask<T>& task, Matrix out) const {
  return std::sqrt(SumBands(out, [&](Block band) { return kernels_.import_block(task, band); }));
}

template class CpuWorkspace<float>;
template class CpuWorkspace<double>;

}  // namespace cans::cpu
