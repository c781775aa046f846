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
// The blocks of an elimination. A taller band reuses more of what it reads, and a narrower block
// shares the work more evenly.
constexpr int64_t kBandHeight = 96;
constexpr int64_t kBandWidth = 48;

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

template <typename T>
size_t CpuWorkspace<T>::Bytes(const Kernels<T>& kernels, const Layout& layout) {
  return static_cast<size_t>(Geometry(kernels.lanes, sizeof(T), layout).size) * sizeof(T);
}

template <typename T>
CpuWorkspace<T>::CpuWorkspace(const Kernels<T>& kernels, const Layout& layout, std::byte* memory,
                              Crew& crew)
    : kernels_(kernels),
      layout_(layout),
      geometry_(kernels.lanes, sizeof(T), layout),
      memory_(reinterpret_cast<T*>(memory)),
      crew_(crew) {}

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
  const bool ordinary = norm > 0x1p-14 && norm < 0x1p14;
  if (!ordinary) {
    const double largest = Largest(task);
    state_.zero = largest == 0;
    state_.input_finite &= std::isfinite(largest);
    if (state_.zero || !state_.input_finite || scaling.rule == Scaling::Rule::kNone) return;
    task.multiplier = UnitMultiplier(largest);
    norm = ImportNorm(task, out);
  }
  SetDamping(scaling, task.multiplier, norm, state_);
  if (ordinary && scaling.rule != Scaling::Rule::kFrobenius) return;
  task.multiplier = FinalMultiplier(scaling, task.multiplier, norm);
  state_.divisor = 1 / task.multiplier.first / task.multiplier.second;
  ImportNorm(task, out);
}

template <typename T>
void CpuWorkspace<T>::Multiply(Matrix a, Matrix b, const Update& update) {
  Product(a, b, IsTall(update.out) ? ProductForm::kGeneral : ProductForm::kSymmetric, update);
}

template <typename T>
void CpuWorkspace<T>::Invert(Matrix a, Coefficient shift, Matrix scratch, const Update& update) {
  state_.pivot_failed |= !Eliminate({View(a), View(scratch), memory_ + geometry_.diagonal,
                                     static_cast<T>(shift.For(state_)), layout_.cols});
  Product(scratch, scratch, ProductForm::kTriangular, update);
}

// A band of rows at a time. Its blocks are independent once its square on the diagonal is done, and
// the block above that square is all that it waits for. So one task does both, a band ahead. Most
// of their sums are made a band before that, or else this task would hold up all the threads.
template <typename T>
bool CpuWorkspace<T>::Eliminate(const CholeskyTask<T>& task) {
  const int64_t n = geometry_.cols;
  const auto block = [&](int64_t row, int64_t col, int64_t width) {
    return Block{row, col, std::min(kBandHeight, n - row), std::min(width, n - col)};
  };
  bool positive = kernels_.eliminate(task, block(0, 0, kBandHeight), 0);
  for (int64_t row = 0; row < n && n > kBandHeight; row += kBandHeight) {
    const int64_t next = row + kBandHeight;
    const int64_t rest = std::min(n, next + kBandHeight);
    const int64_t right = DivideUp(n - rest, kBandWidth);
    const int64_t ahead = next < n ? 1 : 0;
    const int64_t early = row > 0 && right > 0 ? 1 + std::min(right, kBandHeight / kBandWidth) : 0;
    // The longest sums come first, and the shortest last, where they even out the threads.
    For(ahead + early + right + row / kBandWidth, [&](int64_t index) {
      if (index < ahead) {
        const int64_t summed = std::max<int64_t>(row - kBandHeight, 0);
        kernels_.eliminate(task, block(row, next, kBandHeight), summed);
        positive &= kernels_.eliminate(task, block(next, next, kBandHeight), summed);
      } else if (const int64_t i = index - ahead; i < early) {
        const Block above = block(next, rest + (i - 1) * kBandWidth, kBandWidth);
        kernels_.sum_ahead(task, i == 0 ? block(rest, rest, kBandHeight) : above, row);
      } else {
        const int64_t j = i - early;
        const int64_t col = j < right ? rest + j * kBandWidth : (j - right) * kBandWidth;
        kernels_.eliminate(task, block(row, col, kBandWidth), 0);
      }
    });
  }
  return positive;
}

template <typename T>
void CpuWorkspace<T>::Product(Matrix a, Matrix b, ProductForm form, const Update& update) {
  const bool symmetric = form != ProductForm::kGeneral;
  Product(
      {kernels_.product,
       {.a = View(a), .b = View(b), .end = symmetric ? RowsOf(a) : geometry_.cols, .form = form},
       symmetric && IsTall(a) ? geometry_.splits : 1},
      update);
}

template <typename T>
void CpuWorkspace<T>::Product(const Factors& factors, const Update& update) {
  const ProductForm form = factors.task.form;
  const bool symmetric = form != ProductForm::kGeneral;
  const int64_t depth = factors.task.end;
  const int64_t splits = factors.splits;
  Tiling tiling{RowsOf(update.out), geometry_.cols, kMaxBlock * 4 / sizeof(T), symmetric};
  const int64_t threads = crew_.size();
  while (threads > 1 && tiling.side > kMinBlock && tiling.count() * splits < 4 * threads)
    tiling.side /= 2;
  const FinishTask<T> epilogue = Epilogue(update);
  const auto scratch = [&](std::byte* helpers) {
    return helpers != nullptr ? reinterpret_cast<T*>(helpers) : memory_ + geometry_.scratch;
  };
  const auto sum_terms = [&](Block block, Panels<T> sums, int64_t begin, int64_t end,
                             std::byte* own) {
    T* const more = scratch(own) + geometry_.block_size;
    FinishTask<T> fused = epilogue;
    fused.block = block;
    factors.kernel({factors.task.a, factors.task.b, sums, block, begin, end, form,
                    update.compensated, Panels<T>{more, block.rows * kernels_.lanes},
                    layout_.precision == Precision::kBF16 ? more : nullptr, &fused,
                    factors.task.integers});
  };
  const auto finish_mirrored = [&](Block block, Panels<T> sums) {
    FinishTask<T> task = epilogue;
    task.sums = sums;
    task.block = block;
    task.mirror = true;
    kernels_.finish(task);
  };

  if (splits == 1) {
    return crew_.For(tiling.count(), [&](int64_t index, std::byte* own) {
      const Block block = tiling[index];
      const Panels<T> sums{scratch(own), block.rows * kernels_.lanes};
      // Runs of terms begin where they would in any other tiling, so that the bits are the same.
      const int64_t begin = form == ProductForm::kTriangular ? block.row / kDepth * kDepth : 0;
      sum_terms(block, sums, begin, depth, own);
      if (symmetric) finish_mirrored(block, sums);
    });
  }

  const auto partial = [&](int64_t split, Block block) {
    return Corner(
        {memory_ + geometry_.partial_sums + split * geometry_.square_size, geometry_.square_stride},
        block);
  };
  const int64_t runs = DivideUp(depth, kDepth);
  crew_.For(tiling.count() * splits, [&](int64_t index, std::byte* own) {
    const Block block = tiling[index % tiling.count()];
    const int64_t split = index / tiling.count();
    sum_terms(block, partial(split, block), runs * split / splits * kDepth,
              std::min(depth, runs * (split + 1) / splits * kDepth), own);
  });
  For(tiling.count(), [&](int64_t index) {
    const Block block = tiling[index];
    kernels_.total(partial(0, block), block.rows, block.cols, splits, geometry_.square_size,
                   update.compensated);
    finish_mirrored(block, partial(0, block));
  });
}

template <typename T>
void CpuWorkspace<T>::Combine(Matrix a, const Update& update) {
  Finish(a, Epilogue(update));
}

template <typename T>
void CpuWorkspace<T>::Finish(Matrix a, const FinishTask<T>& epilogue) {
  SumBands(a, [&](Block band) {
    FinishTask<T> task = epilogue;
    task.sums = Corner(View(a), band);
    task.block = band;
    kernels_.finish(task);
    return 0.0;
  });
}

template <typename T>
void CpuWorkspace<T>::RefineDiagonal(Matrix tall, Matrix gram) {
  For(geometry_.cols / kernels_.lanes, [&](int64_t panel) {
    const int64_t col = panel * kernels_.lanes;
    kernels_.column_squares(Corner(View(tall), {0, col}).data, geometry_.rows,
                            Corner(View(gram), {col, col}).data);
  });
}

template <typename T>
void CpuWorkspace<T>::Perturb(Matrix tall, const Noise& noise) {
  if (state_.zero) return;
  Change(tall,
         [&](double x, int64_t row, int64_t col) { return noise.AddTo(x, state_, row, col); });
}

template <typename T>
void CpuWorkspace<T>::Rescale(Matrix tall) {
  const Panels<T> matrix = View(tall);
  T largest = 0;
  for (int64_t panel = 0; panel < geometry_.cols / kernels_.lanes; ++panel) {
    for (const T x :
         std::span(matrix.data + panel * matrix.stride, geometry_.rows * kernels_.lanes)) {
      if (!std::isfinite(x)) return;
      largest = std::max(largest, std::abs(x));
    }
  }
  state_.zero = largest == 0;
  if (state_.zero) return;
  const Multiplier unit = UnitMultiplier(largest);
  Change(tall, [&](double x, int64_t, int64_t) { return x * unit.first * unit.second; });
  state_.divisor = state_.divisor / unit.first / unit.second;
}

template <typename T>
void CpuWorkspace<T>::Change(Matrix tall,
                             absl::FunctionRef<double(double, int64_t, int64_t)> change) {
  const int64_t lanes = kernels_.lanes;
  For(geometry_.cols / lanes, [&](int64_t panel) {
    T* const values = Corner(View(tall), {0, panel * lanes}).data;
    for (int64_t row = 0; row < layout_.rows; ++row) {
      for (int64_t lane = 0; lane < std::min(lanes, layout_.cols - panel * lanes); ++lane) {
        T& x = values[row * lanes + lane];
        x = static_cast<T>(change(x, row, panel * lanes + lane));
      }
    }
  });
}

template <typename T>
void CpuWorkspace<T>::Round(Matrix tall) {
  const Panels<T> matrix = View(tall);
  For(geometry_.cols / kernels_.lanes, [&](int64_t panel) {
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
Workspace::States CpuWorkspace<T>::Download(Matrix matrix,
                                            std::span<std::byte* const> destinations) {
  if (state_.has_result()) {
    if (state_.damping != 1)
      Finish(matrix, {.out = View(matrix), .alpha = static_cast<T>(state_.damping)});
    const HostShape shape =
        IsTall(matrix) ? host_shape() : HostShape{layout_.dtype, layout_.cols, layout_.cols, false};
    const double bad_bands = SumBands(matrix, [&](Block band) {
      return kernels_.export_block(View(matrix), band, shape, destinations[0]) ? 0.0 : 1.0;
    });
    state_.output_finite = bad_bands == 0;
  }
  return Read();
}

template <typename T>
double CpuWorkspace<T>::Determinant(Matrix tall) {
  constexpr int64_t kPanelsInATask = 4;
  const int64_t panels = geometry_.cols / kernels_.lanes;
  double determinant = 1;
  for (int64_t done = 0; done < panels; ++done) {
    determinant *= kernels_.pivot_panel(View(tall), layout_.cols, done);
    For(DivideUp(panels - done - 1, kPanelsInATask), [&](int64_t task) {
      const int64_t first = done + 1 + task * kPanelsInATask;
      for (int64_t panel = first; panel < std::min(panels, first + kPanelsInATask); ++panel)
        kernels_.reduce_panel(View(tall), layout_.cols, done, panel);
    });
  }
  return determinant;
}

template <typename T>
void CpuWorkspace<T>::Reflect(Matrix tall, Matrix square) {
  const auto at = [&](int64_t row, int64_t col) {
    return Corner(View(square), {row, col}).data[col % kernels_.lanes];
  };
  int64_t longest = 0;
  for (int64_t i = 1; i < layout_.cols; ++i) {
    if (at(i, i) > at(longest, longest)) longest = i;
  }
  std::vector<double> row(geometry_.cols), v(geometry_.cols);
  for (int64_t j = 0; j < layout_.cols; ++j) row[j] = at(longest, j);
  for (int64_t i = 0; i < layout_.cols; ++i)
    v[i] = kernels_.row_times(View(square), i, row.data(), geometry_.cols);
  const double weight = -2 / std::inner_product(v.begin(), v.end(), v.begin(), 0.0);
  SumBands(tall, [&](Block band) {
    for (int64_t i = band.row; i < band.row + band.rows; ++i) {
      const double along = kernels_.row_times(View(tall), i, v.data(), geometry_.cols);
      kernels_.add_to_row(View(tall), i, weight * along, v.data(), geometry_.cols);
    }
    return 0.0;
  });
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
  if (IsUnrounded(matrix) || layout_.precision >= Precision::kF32) return 0;
  return layout_.precision == Precision::kBF16 ? 16 : 13;
}

template <typename T>
FinishTask<T> CpuWorkspace<T>::Epilogue(const Update& update) const {
  return {.addend = update.addend ? View(*update.addend) : Panels<T>{},
          .out = View(update.out),
          .alpha = static_cast<T>(update.alpha.For(state_)),
          .beta = static_cast<T>(update.beta.For(state_)),
          .identity = static_cast<T>(update.identity.For(state_)),
          .order = layout_.cols,
          .drop_bits = DropBits(update.out)};
}

template <typename T>
void CpuWorkspace<T>::For(int64_t count, absl::FunctionRef<void(int64_t)> task) const {
  crew_.For(count, [&](int64_t index, std::byte* /*scratch*/) { task(index); });
}

template <typename T>
double CpuWorkspace<T>::SumBands(Matrix matrix, absl::FunctionRef<double(Block)> band) const {
  const int64_t rows = RowsOf(matrix);
  const int64_t height =
      RoundUp(std::max(DivideUp(rows, kMaxBands), kMinBandElements / geometry_.cols), 128);
  const int64_t count = DivideUp(rows, height);
  std::array<double, kMaxBands> sums;
  For(count, [&](int64_t index) {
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
