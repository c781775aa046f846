#include "server/spill.h"

#include <algorithm>

namespace cans::server {
namespace {

constexpr int64_t kMiB = 1 << 20;
constexpr int64_t kLeastRoom = 32 * kMiB;
// A stream that is being read holds a message, and the socket's buffer for the next.
constexpr int64_t kUsualPerStream = 2 * kMiB;
constexpr int64_t kMostPerStream = 4 * kMiB;
constexpr int kCalmBalances = 50;

}  // namespace

Spill::Spill(size_t memory_budget, Gauge gauge)
    : memory_budget_(memory_budget),
      gauge_(std::move(gauge)),
      own_room_(kLeastRoom + static_cast<int64_t>(memory_budget / 16)),
      baseline_(gauge_()) {}

MemoryBudget::MayWait Spill::WhoMayWait() {
  calm_balances_ = 0;
  const int64_t bytes = Bytes();
  if (bytes <= own_room_ + borrowed_) return MemoryBudget::MayWait::kAll;
  return bytes < Quota() - own_room_ / 2 ? MemoryBudget::MayWait::kOne
                                         : MemoryBudget::MayWait::kNone;
}

int64_t Spill::SecondLimit() const {
  return own_room_ * 5 / 4 + borrowed_ + open_streams_ * kUsualPerStream;
}

int64_t Spill::Quota() const {
  return own_room_ * 5 / 2 + tolerated_ + open_streams_ * kMostPerStream;
}

size_t Spill::Unused() const { return std::max<int64_t>(SecondLimit() - Bytes(), 0); }

void Spill::Balance(MemoryBudget& budget, BufferPool& buffers, int open_streams) {
  open_streams_ = open_streams;
  // While no stream waits the windows are nearly empty, so what stays is something else, such as
  // the kernels that CUDA loads at their first use. The baseline follows the heap's low points.
  const bool calm = calm_balances_ >= kCalmBalances;
  if (!calm) ++calm_balances_;
  const int64_t heap = gauge_();
  baseline_ = std::min(heap, baseline_ + (calm ? kMiB / 4 : 0));

  // Half of its own room stays free, for the growth until the next call.
  const size_t wanted = std::max<int64_t>(heap - baseline_ - own_room_ / 2, 0);
  const MemoryBudget::Loan loan = budget.Lend(wanted);
  buffers.SetCapacity(memory_budget_ - loan.promised);
  borrowed_ = static_cast<int64_t>(std::min(loan.promised, loan.unreserved));
  tolerated_ = static_cast<int64_t>(std::min(wanted, loan.unreserved));
}

}  // namespace cans::server
