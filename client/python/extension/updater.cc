#include "client/python/extension/updater.h"

#include <algorithm>
#include <bit>
#include <cmath>

#include "client/python/extension/host.h"
#include "core/backend/backend.h"
#include "core/backend/cpu/isa.h"
#include "core/base/float_mode.h"

namespace cans::python {
namespace {

constexpr int64_t kTaskEntries = 1 << 16;

int64_t SizeOfAxes(const Updater::Pairs& axes) {
  int64_t size = 1;
  for (const auto& axis : axes) size *= axis.second;
  return size;
}

// The operand's number is its stream of hashes.
template <size_t kCount>
cpu::Operand OperandOf(const std::array<Updater::Operands, kCount>& operands, int number,
                       int64_t member, const Updater::Pairs& members, const Updater::Pairs& axes) {
  const auto& [dtype, addresses] = operands[number];
  const auto [count, place] = members[member];
  return {static_cast<DType>(dtype - 1), std::bit_cast<void*>(addresses[member]),
          cpu::SplitMix(cpu::SplitMix(4 * count + number) + place), axes.data(), std::ssize(axes)};
}

}  // namespace

void Updater::Blend(const std::array<Operands, 2>& operands, const Pairs& members,
                    const Pairs& axes, float keep, float take) {
  const auto kernel = cpu::SupportedKernels().front()->blend;
  ForEntries(
      std::ssize(members), SizeOfAxes(axes), [&](int64_t member, int64_t begin, int64_t end) {
        const auto own = [&](int i) { return OperandOf(operands, i, member, members, axes); };
        kernel({own(0), own(1), keep, take}, begin, end);
      });
}

void Updater::AdamW(const std::array<Operands, 4>& operands, const Pairs& members,
                    const Pairs& axes, const std::array<double, 5>& settings) {
  const auto kernel = cpu::SupportedKernels().front()->adamw;
  ForEntries(
      std::ssize(members), SizeOfAxes(axes), [&](int64_t member, int64_t begin, int64_t end) {
        const auto own = [&](int i) { return OperandOf(operands, i, member, members, axes); };
        const auto [lr, beta1, beta2, eps, decay] = settings;
        const auto step = static_cast<double>(members[member].first + 1);
        kernel({.weight = own(0),
                .gradient = own(1),
                .first = own(2),
                .second = own(3),
                .keep = static_cast<float>(1 - lr * decay),
                .take = static_cast<float>(-lr / (1 - std::pow(beta1, step))),
                .correction = static_cast<float>(1 / std::sqrt(1 - std::pow(beta2, step))),
                .first_share = static_cast<float>(1 - beta1),
                .second_share = static_cast<float>(1 - beta2),
                .beta2 = static_cast<float>(beta2),
                .eps = static_cast<float>(eps)},
               begin, end);
      });
}

void Updater::ForEntries(int64_t members, int64_t size, Body body) {
  const int64_t total = members * size;
  if (total == 0) return;
  const WithoutGil released;
  const std::lock_guard lock(mutex_);
  const DefaultFloatMode mode;
  pool_.For(DivideUp(total, kTaskEntries), [&](int64_t task) {
    const int64_t first = task * kTaskEntries, last = std::min(total, first + kTaskEntries);
    for (int64_t member = first / size; member * size < last; ++member) {
      const int64_t start = member * size;
      body(member, std::max<int64_t>(first - start, 0), std::min(last - start, size));
    }
  });
}

}  // namespace cans::python
