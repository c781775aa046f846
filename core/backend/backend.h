// The operations that the iteration in core/polar needs from a device.
#pragma once

#include <array>
#include <cstddef>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "cans/types.h"
#include "core/backend/lanes.h"
#include "core/backend/state.h"

namespace cans {

constexpr int64_t DivideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t RoundUp(int64_t a, int64_t b) { return DivideUp(a, b) * b; }

// A backend with BackendTraits::integer_speed may take the two long products of a rational step in
// 16-bit integers, within these limits. It says in MatrixState what it did. The two lower ends are
// over the matrix's scale.
struct IntegerLimits {
  static constexpr int64_t kMaxRows = 1
                                      << 22;  // The exact sums of XᵀX have room for so many terms.

  double
      gain;  // Multiplies the step. Exact sums leave room above its curve; this moves some below.
  double lower;      // The step keeps its promise for the rounded X's singular values from here up.
  double max_lower;  // The most that this may be, once the rounding of X is added to it.
  double max_error;  // What the rounding of the small factor may add to the result.
  double largest;    // Above every entry of the result.
};

// The matrices that a batch works on. They are tall: wide input is transposed on the way in and
// out.
struct Layout {
  int64_t rows = 0;  // At least cols, except in a HostWorkspace.
  int64_t cols = 0;
  bool transposed = false;    // The host's matrices are cols × rows.
  DType dtype = DType::kF32;  // Of the host's matrices.
  Precision precision = Precision::kF32;
  bool spare = false;           // Whether Matrix::kSpare exists,
  bool unrounded_gram = false;  // and Matrix::kUnroundedGram.
  // The side of the blocks in which XᵀX, and a product of two squares, compute one triangle. Zero:
  // no blocks. If the second is set, the two are equal. See BackendTraits::min_block_work.
  int64_t gram_block = 0;
  int64_t square_block = 0;
  std::optional<IntegerLimits> integers;  // Requires f32, and a plan of one rational step.
  bool lone_square = false;               // Of the squares, only Matrix::kSquareA exists.
  // The matrices have failed a check before, and get no further try. So a check must now allow
  // for the worst rounding, which some inputs get every time.
  bool recomputed = false;
};

// A buffer that holds one matrix for each member of the batch, in a form private to the backend.
enum class Matrix {
  kTallA,  // rows × cols
  kTallB,
  kSquareA,  // cols × cols, like the rest
  kSquareB,
  kUnrounded,  // Held in at least f32. Under a lower precision it cannot be a product's operand.
  kSpare,
  kUnroundedGram,  // Held like kUnrounded.
};
inline constexpr int kMatrixCount = 7;

constexpr bool IsTall(Matrix matrix) { return matrix <= Matrix::kTallB; }

constexpr bool IsUnrounded(Matrix matrix) {
  return matrix == Matrix::kUnrounded || matrix == Matrix::kUnroundedGram;
}

constexpr bool Has(const Layout& layout, Matrix matrix) {
  if (layout.lone_square) return matrix <= Matrix::kSquareA;
  if (matrix == Matrix::kSpare) return layout.spare;
  return matrix != Matrix::kUnroundedGram || layout.unrounded_gram;
}

// The end of Multiply, Invert and Combine: out = alpha·(their value) + beta·addend + identity·I,
// rounded once, or twice on the diagonal. `out` may be the addend.
struct Update {
  Matrix out;
  Coefficient alpha = {1};
  std::optional<Matrix> addend;
  Coefficient beta;
  Coefficient identity;
  // For Multiply: keep each sum within a few roundoffs, however long it is and however alike its
  // terms. Requires BackendTraits::inverts, and f32 or f64.
  bool compensated = false;
};

// Row-major matrices on the host, one pointer for each member of the batch, each aligned to its
// element. Stands for weight·first + second_weight·second. `second` may be empty.
struct HostMatrices {
  std::span<const std::byte* const> first;
  double weight = 1;
  std::span<const std::byte* const> second;
  double second_weight = 0;
};

// One batch on one device, used by one thread. Operations may run after their call returns. The
// first failure makes the rest do nothing, and is returned by Read or Download.
class Workspace {
 public:
  using States = absl::StatusOr<std::span<const MatrixState>>;

  virtual ~Workspace() = default;

  // A matrix that is not finite is flagged, and disturbs no other. The source must not change
  // until Read or Download returns.
  virtual void Upload(Matrix out, const HostMatrices& source, const Scaling& scaling) = 0;

  // For a tall `out`, the value is a·b. For a square one it is aᵀ·b, and the backend may compute
  // the lower triangle alone and mirror it. `out` is neither operand.
  virtual void Multiply(Matrix a, Matrix b, const Update& update) = 0;

  // The value is (a + shift·I)⁻¹, for a positive semidefinite `a` and a positive shift. If rounding
  // has left a pivot under half the shift, the matrix is flagged, and disturbs no other. `scratch`
  // is a square that nothing else here names. Requires BackendTraits::inverts, and f32 or f64.
  virtual void Invert(Matrix a, Coefficient shift, Matrix scratch, const Update& update) = 0;

  // The value is `a` itself, which has the shape of `out`.
  virtual void Combine(Matrix a, const Update& update) = 0;

  // Replaces the diagonal of `gram`, the Gram matrix of `tall`, with compensated sums. If a
  // column's entries are alike, a plain sum rounds the same way at every term, and misstates the
  // residual.
  virtual void RefineDiagonal(Matrix tall, Matrix gram) = 0;

  // Adds noise to each entry, unless the matrix is flagged as zero.
  virtual void Perturb(Matrix tall, const Noise& noise) = 0;

  // Multiplies by a power of two, as Scaling::Rule::kPowerOfTwo does, and sets the divisor and the
  // zero flag anew. A matrix that is not finite stays so.
  virtual void Rescale(Matrix tall) = 0;

  // Rounds to the values that the layout's dtype can hold.
  virtual void Round(Matrix tall) = 0;

  // Sets each state's mean and spread.
  virtual void Measure(Matrix square) = 0;

  // Measures, then sets each state's factor to GelfandFactor, without waiting for the host.
  virtual void Normalize(Matrix square, int root) = 0;

  // Waits for the operations so far. The states are valid until the next call.
  virtual States Read() = 0;

  // Like Read, and writes the result of every state that has one. It may overwrite the input.
  virtual States Download(Matrix tall, std::span<std::byte* const> destinations) = 0;
};

// What a CPU's workspace can do besides. It holds one matrix, and can download a square too.
class HostWorkspace : public Workspace {
 public:
  // Spoils the matrix, which must be square and orthogonal. The value is ±1 but for rounding.
  virtual double Determinant(Matrix tall) = 0;

  // Multiplies by I − 2·v·vᵀ, for the unit vector v that `square` gives: see Purification.
  virtual void Reflect(Matrix tall, Matrix square) = 0;
};

// What the planner knows of a device. Constant, so that no plan depends on load.
struct BackendTraits {
  bool triangular = false;           // A symmetric product costs half of a general one.
  bool inverts = false;              // It has Invert, and compensated products.
  bool lanes = false;                // It has Backend::Info::lanes.
  std::array<double, 7> speed = {};  // By Precision, relative to f32. Zero: not supported.
  double integer_speed = 0;          // The same for products in 16-bit integers.
  int64_t alignment = 1;             // Both sides are padded to a multiple of this.
  // For a device that is not triangular. A symmetric product is cut into blocks, and computes one
  // triangle of them, if a block has this many multiply-adds. A smaller one would leave part of the
  // device idle. Zero: never.
  double min_block_work = 0;
  // A longer sum takes several calls, so it fills the device no better. Null: there is no limit.
  int64_t (*terms_per_call)(Precision) = nullptr;

  double& Speed(Precision precision) { return speed[static_cast<size_t>(precision)]; }
  double Speed(Precision precision) const { return speed[static_cast<size_t>(precision)]; }
};

// One device. Thread-safe.
class Backend {
 public:
  struct Info {
    std::string name;         // "cpu" or "cuda".
    std::string description;  // Of the device, for people.
    int concurrency = 1;      // Calls to Run that can make progress together.
    BackendTraits traits;
    size_t batch_bytes = 0;             // The input of a batch that suits it. Zero: no preference.
    std::vector<std::string> warnings;  // For its operator.
    const LaneKernels* lanes = nullptr;
    // A further call, for a little work, is done at once. So a small job can pass large ones.
    bool makes_way = false;
    // The CPU that turns its polar factors into another Goal. That backend has lanes, and gives
    // HostWorkspaces. A CPU is its own.
    Backend* host = nullptr;
  };
  // Matrices of one layout. The members of a call's lots are numbered in one sequence.
  struct Lot {
    Layout layout;
    size_t count;
  };
  // Does the work for members [first, first + count), which are of one lot.
  using Body = absl::FunctionRef<void(Workspace& workspace, size_t first, size_t count)>;
  // Reports members that got no workspace.
  using Failure = absl::FunctionRef<void(const absl::Status& status, size_t first, size_t count)>;

  virtual ~Backend() = default;

  virtual const Info& info() const = 0;

  // What a Run of this lot takes from the host's buffer pool.
  virtual size_t HostBytes(const Lot& lot) const = 0;

  virtual size_t DeviceBytesInUse() const { return 0; }

  // Prepares whole pages of the host's memory for fast transfers, until the result is destroyed.
  // The result may be null, and may outlive the backend.
  virtual std::shared_ptr<void> Pin(std::byte* /*data*/, size_t /*bytes*/) const { return nullptr; }

  // An error once the device is out for good. kDataLoss: it kept giving wrong results, and other
  // devices may go on. Any other code: the process must be restarted.
  virtual absl::Status Health() const { return absl::OkStatus(); }

  // Splits the lots into the groups that suit the device, and calls `body` or `failure` once for
  // each, in any order and perhaps from several threads at once.
  virtual void Run(const std::vector<Lot>& lots, Body body, Failure failure) = 0;

  // Runs tasks on the host, likewise.
  virtual void ForEach(int64_t count, absl::FunctionRef<void(int64_t index)> task) {
    for (int64_t index = 0; index < count; ++index) task(index);
  }
};

}  // namespace cans
