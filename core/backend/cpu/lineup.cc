#include "core/backend/cpu/lineup.h"

#include <algorithm>
#include <tuple>

namespace cans::cpu {
namespace {

// All in multiply-adds of one product. Below the first, sharing a product costs more than it saves.
constexpr double kMinSharedWork = 3e6;
constexpr double kFixedWork = 1e4;  // What any matrix costs, whatever its size.
constexpr double kMinSharedCall = 5e4;
constexpr double kTurnWork = 1e6;  // Small matrices are taken so many at a time.

}  // namespace

Lineup::Lineup(std::vector<Lot> lots, int threads, size_t room)
    : lots_(std::move(lots)), threads_(threads) {
  double work = 0;
  for (size_t i = 0; i < lots_.size(); ++i) {
    if (lots_[i].count > 0) order_.push_back(i);
    work += (lots_[i].work + kFixedWork) * static_cast<double>(lots_[i].count);
  }
  const bool several = order_.size() > 1 || (order_.size() == 1 && lots_[order_[0]].count > 1);
  worth_sharing_ = threads > 1 && work >= (several ? kMinSharedCall : kMinSharedWork);
  std::ranges::sort(order_, std::greater(),
                    [&](size_t i) { return std::tuple(lots_[i].bytes, lots_[i].work, ~i); });
  size_t free_threads = worth_sharing_ ? threads_ : 1;
  for (const size_t i : order_) {
    const Lot& lot = lots_[i];
    const size_t fitting = (room - std::min(room, bytes_)) / std::max<size_t>(lot.bytes, 1);
    const size_t count =
        std::min({lot.count, free_threads, std::max<size_t>(fitting, bytes_ == 0)});
    bytes_ += count * lot.bytes;
    free_threads -= count;
  }
}

std::optional<Lineup::Turn> Lineup::Start() {
  const std::optional<size_t> offset = FindRoom();
  return offset ? std::optional(Take(*offset)) : std::nullopt;
}

std::optional<Lineup::Turn> Lineup::Next(const Turn& finished) {
  Leave(finished);
  return next_ < order_.size() ? std::optional(Take(finished.offset)) : std::nullopt;
}

void Lineup::Leave(const Turn& finished) {
  held_.erase(std::ranges::find(held_, finished.offset, &Place::offset));
}

bool Lineup::TakesHelp(double work) { return work >= kMinSharedWork; }

int Lineup::CrewSize(double work, int threads, int running) {
  const int share = (threads + running - 1) / running;
  return static_cast<int>(std::clamp<double>(2 * work / kMinSharedWork, 1, share));
}

std::optional<size_t> Lineup::FindRoom() const {
  if (next_ == order_.size() || held_.size() >= threads_) return std::nullopt;
  const size_t wanted = lots_[order_[next_]].bytes;
  size_t offset = 0;
  for (const Place& place : held_) {
    if (offset + wanted <= place.offset) break;
    offset = place.offset + place.bytes;
  }
  return offset + wanted <= bytes_ ? std::optional(offset) : std::nullopt;
}

Lineup::Turn Lineup::Take(size_t offset) {
  const Lot& lot = lots_[order_[next_]];
  // Turns shorten towards the end, so that the threads finish together.
  const size_t count =
      std::max<size_t>(1, std::min(static_cast<size_t>(kTurnWork / (lot.work + kFixedWork)),
                                   (lot.count - taken_) / (4 * threads_)));
  const Turn turn{order_[next_], taken_, count, offset, lot.work};
  held_.insert(std::ranges::upper_bound(held_, offset, {}, &Place::offset), {offset, lot.bytes});
  if ((taken_ += count) == lot.count) {
    ++next_;
    taken_ = 0;
  }
  return turn;
}

}  // namespace cans::cpu
