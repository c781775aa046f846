#include "tests/support/strain.h"

#include <algorithm>
#include <cmath>
#include <random>

namespace cans::test {
namespace {

class Strain {
 public:
  explicit Strain(uint64_t number) : random_(number) {
    cols_ = 1 + Below(OneOf({8, 40, 40, 40, 100, 100, Below(20) == 0 ? 400 : 40}));
    rows_ = cols_ + OneOf({0, 0, 1, Below(cols_), 3 * cols_, Below(600)});
    if (cols_ <= 8 && Below(8) == 0) rows_ += Below(200000);
  }

  Dense Draw() {
    Dense a = Base();
    for (int64_t changes = Below(3); changes > 0; --changes) Change(a);
    double largest = 0;
    for (const double x : a.values) largest = std::max(largest, std::abs(x));
    if (largest == 0) return Draw();
    // Just under a power of two, a column's integers use their whole range.
    a = (Below(2) == 0 ? 0.99 : Between(0.01, 1000)) / largest * a;
    return Below(3) == 0 ? Transpose(a) : a;
  }

 private:
  int64_t Below(int64_t end) { return static_cast<int64_t>(random_() % end); }
  int64_t OneOf(std::initializer_list<int64_t> all) { return all.begin()[Below(std::ssize(all))]; }
  double Between(double a, double b) { return std::uniform_real_distribution(a, b)(random_); }
  // A singular value where the step is steepest, or at any of its peaks.
  double Small() { return Below(2) == 0 ? Between(1e-3, 3e-3) : std::pow(10, Between(-3.5, 0)); }

  template <typename Entry>
  Dense Fill(Entry entry) const {
    Dense a = Constant(rows_, cols_, 0);
    for (int64_t i = 0; i < rows_; ++i) {
      for (int64_t j = 0; j < cols_; ++j) a(i, j) = entry(i, j);
    }
    return a;
  }

  Dense Base() {
    const double small = Small();
    const Dense pair = Gaussian(2, cols_, random_());
    std::vector<double> spectrum(cols_, small);
    switch (Below(11)) {
      case 0:
        return Gaussian(rows_, cols_, random_());
      case 1:
        return Fill([&](auto, auto) { return Below(2) == 0 ? 1 : -1; });
      case 2:
        return Fill([](auto i, auto j) { return i >= j ? 1 : 0; });
      case 3:
        return Fill([&](auto i, auto j) { return i * cols_ <= j * rows_ ? 1 : 0; });
      case 4:
        return Fill([&](auto i, auto j) { return i == j ? 1 + 8 * small : 1; });
      case 5:
        return Fill([&](auto, auto j) { return pair(0, j) < 0 ? -1 : 1; });
      case 6:  // An entry of its result is a whole singular value, the most that the wrap allows.
        return Fill([&](auto i, auto j) { return i != j ? 0 : (i == 0 ? 1 : Small()); });
      case 7:
        return Fill([&](auto i, auto j) {
          return pair(0, j) + (2 * i < rows_ ? small : -small) * pair(1, j);
        });
      case 8:
        return WithSpectrum(rows_, cols_, Graded(cols_, 1 / small), random_());
      case 9:
        return WithSpectrum(rows_, cols_, Graded(cols_, 1e5), random_());
      default:
        std::fill_n(spectrum.begin(), OneOf({1, 1 + cols_ / 8}), 1);
        return WithSpectrum(rows_, cols_, spectrum, random_());
    }
  }

  void Change(Dense& a) {
    const int64_t period = OneOf({2, 2, 3, (cols_ + 1) / 2, 1 + Below(cols_)});
    const int64_t row = Below(rows_);
    const int64_t col = Below(cols_);
    const double factor = std::pow(10, Between(1, 5));
    const auto power = [&](int64_t part, int64_t whole) {
      return std::pow(factor, -static_cast<double>(part) / static_cast<double>(whole));
    };
    const int64_t kind = Below(9);
    a = Fill([&](int64_t i, int64_t j) {
      if (kind == 0) return a(i, j / 2);       // Twins side by side,
      if (kind == 1) return a(i, j % period);  // or apart.
      if (kind == 2) return a(i % period, j);
      if (kind == 3) return j % period == 0 ? 0 : a(i, j);
      if (kind == 4) return a(i, j) * (i == row && j == col ? factor : 1);
      if (kind == 5) return a(i, j) * (i == row ? factor : 1);
      if (kind == 6) return a(i, j) * (j == col ? factor : 1);
      return a(i, j) * (kind == 7 ? power(i, rows_) : power(j, cols_));
    });
  }

  std::mt19937_64 random_;
  int64_t rows_, cols_;
};

}  // namespace

Dense DistantTwins(int64_t side, uint64_t seed) {
  Dense a = Gaussian(side, side, seed);
  for (int64_t i = 0; i < side; ++i) std::copy_n(&a(i, 0), side / 2, &a(i, side - side / 2));
  return a;
}

Dense StrainingMatrix(uint64_t number) {
  constexpr uint64_t kOneLargeIn = 20000;
  if (number % kOneLargeIn == kOneLargeIn / 2) return DistantTwins(2048, number);
  return Strain(number).Draw();
}

}  // namespace cans::test
