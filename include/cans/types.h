// The values that callers exchange with cans::Client and cans::Engine. Header only.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <variant>
#include <vector>

namespace cans {

// The element type of a tensor. A result has its input's type.
enum class DType { kBF16, kF16, kF32, kF64 };

// The arithmetic of the matrix products. All accumulate in at least f32. kAuto is the fastest that
// keeps the mode's promise, and is never kTF32. kIdeal is for schedule queries alone.
enum class Precision { kAuto, kBF16, kF16, kTF32, kF32, kF64, kIdeal };

// What a matrix is divided by before the first step.
enum class Normalization {
  kGelfand,    // A bound on the largest singular value, from the first step's own products.
  kFrobenius,  // The Frobenius norm.
  kNone,       // Nothing. Custom mode only.
};

// A request names kPolynomial or kFastest. A report or a schedule names the method that was chosen.
enum class Method {
  kDefault,      // kFastest in retraction, and in exact mode without a degree. Else kPolynomial.
  kPolynomial,   // The paper's steps.
  kFastest,      // The cheapest method that keeps the promise.
  kPolarSwitch,  // Du and Su's circuits.
  kRational,     // Zolotarev's rational functions.
};

constexpr size_t SizeOf(DType dtype) {
  return dtype == DType::kF64 ? 8 : (dtype == DType::kF32 ? 4 : 2);
}

constexpr const char* Name(DType dtype) {
  constexpr const char* kNames[] = {"bf16", "f16", "f32", "f64"};
  return kNames[static_cast<int>(dtype)];
}

constexpr const char* Name(Precision precision) {
  constexpr const char* kNames[] = {"auto", "bf16", "f16", "tf32", "f32", "f64", "ideal"};
  return kNames[static_cast<int>(precision)];
}

constexpr const char* Name(Method method) {
  constexpr const char* kNames[] = {"default", "polynomial", "fastest", "polar-switch", "rational"};
  return kNames[static_cast<int>(method)];
}

struct Interval {
  double lower = 0;
  double upper = 0;
};

// The polar factor, with its residual measured.
struct Exact {
  // The largest acceptable ‖UᵀU − I‖_F. Default: what the result's type can reach at that size.
  std::optional<double> tolerance;
  // Where the singular values are thought to lie. A wrong interval costs time, never correctness.
  std::optional<Interval> interval;
  // The degree of every step. Default: chosen step by step.
  std::optional<int> degree;
};

// A fixed number of steps, as Muon wants. No singular value ends above 1 + delta, and those above
// Report::interval.lower * Report::scale end above 1 - delta. With Method::kFastest, the steps and
// degrees only name that promise, and a cheaper method may keep it.
struct Budget {
  std::optional<int> steps;  // Default: the length of a list of degrees, or else 5.
  double delta = 0.1;
  std::vector<int> degrees;  // One for all steps, or one for each. Default: 5.
  Normalization normalization = Normalization::kGelfand;
  double min_norm = 0;  // A matrix whose Frobenius norm is less comes out smaller, in proportion.
  double max_gain = 0;  // Or else: the most that a singular value is multiplied by. Zero: no limit.
};

// Another implementation's iteration: "classic", "muon", "polar-express" or "polar-switch".
struct Preset {
  std::string name;
  std::optional<int> steps;  // Default: 30 for classic, 2 for polar-switch, otherwise 5.
};

// Exactly the caller's iteration.
struct Custom {
  std::vector<std::vector<double>> coefficients;  // For each step, those of x, x³, x⁵, ...
  Normalization normalization = Normalization::kFrobenius;
  // With kFrobenius the divisor is max(safety_factor * ‖X‖_F, min_norm).
  double safety_factor = 1;
  double min_norm = 0;
};

struct OrthogonalizeOptions {
  std::variant<Exact, Budget, Preset, Custom> mode;
  Precision precision = Precision::kAuto;
  Method method = Method::kDefault;
  // For budget mode: the tensor and its result travel in 8 bits, and the report allows for that.
  // With cans::Engine nothing travels, and so nothing is rounded.
  bool compress = false;
};

// The polar factor of point + step_size * step. A wide point has orthonormal rows.
struct RetractOptions {
  double step_size = 1;
  bool project = false;             // Project the step onto the point's tangent space first.
  std::optional<double> tolerance;  // As Exact::tolerance.
  Precision precision = Precision::kAuto;
  Method method = Method::kDefault;
};

// Where H stands in the polar decomposition.
enum class Side {
  kRight,  // A = U·H
  kLeft,   // A = H·U
};

struct PolarOptions {
  Side side = Side::kRight;
};

// How a result was computed. For a tensor of several matrices, each figure is the worst of them.
struct Report {
  int steps = 0;
  int matmuls = 0;              // An inverse counts as one.
  double scale = 0;             // What the input was divided by.
  Interval interval;            // The singular values, over `scale`, that the steps were fitted to.
  std::optional<double> delta;  // Budget mode.
  std::optional<double> tolerance;  // Exact mode and retraction.
  std::optional<double> residual;   // ‖UᵀU − I‖_F of the result, where it was measured.
  bool converged = true;            // False if any matrix missed `tolerance`.
  int64_t unconverged_matrices = 0;
  // These give zeros, so they miss any tolerance. Polar and NearestRotation give the identity.
  int64_t zero_matrices = 0;
  Precision precision = Precision::kAuto;
  std::string backend;
  int64_t batch_size = 0;  // Matrices that ran together, from all callers.
  double queue_seconds = 0;
  double compute_seconds = 0;
  Method method = Method::kPolynomial;  // Of the matrix that took the most products.
  // Matrices whose two long products ran in 16-bit integers. Their precision and promise are f32's.
  int64_t integer_matrices = 0;
};

// Give two of interval, steps and delta. A list of several degrees counts as steps.
struct ScheduleQuery {
  std::optional<Interval> interval;
  std::optional<int> steps;
  std::optional<double> delta;
  std::vector<int> degrees;  // Default: 5.
  // kAuto: the lowest of bf16, f32, f64 that reaches delta.
  Precision precision = Precision::kAuto;
  Method method = Method::kDefault;
};

// A short program that takes a tall matrix X one stage nearer its polar factor. It works on a list
// B of symmetric matrices. B[0] is XᵀX, and each operation appends one more. At the end,
// X becomes weight·X·B[last] + linear·X.
struct Circuit {
  // Appends a·(the value of its kind) + b·B[addend] + c·I.
  struct Operation {
    enum class Kind {
      kProduct,  // B[left]·B[right]
      kInverse,  // (B[left] + shift·I)⁻¹, which is positive definite
      kCopy,     // B[left]
    };

    Kind kind = Kind::kProduct;
    int left = 0;
    int right = 0;
    double shift = 0;
    double a = 1;
    double b = 0;
    int addend = 0;
    double c = 0;
  };

  std::vector<Operation> operations;
  double weight = 1;
  double linear = 0;
};

// Circuits that, run in order, map singular values in `interval` into [1 - delta, 1 + delta].
struct Schedule {
  // If each circuit is an odd polynomial: their coefficients, lowest degree first. Otherwise empty.
  std::vector<std::vector<double>> coefficients;
  Interval interval;
  double delta = 0;
  double slope_at_zero = 0;
  int matmuls = 0;
  Precision precision = Precision::kAuto;
  std::vector<Circuit> circuits;
  Method method = Method::kPolynomial;
};

}  // namespace cans
