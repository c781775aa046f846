// How much of the time a device has work. Holds no thread, lock or clock.
#pragma once

#include <algorithm>
#include <cmath>

#include "absl/time/time.h"

namespace cans::server {

// A device is busy while at least one batch runs on it.
class BusyClock {
 public:
  struct Reading {
    double seconds = 0;  // Since the start.
    double share = 0;    // Of the recent time. A moment's weight falls by e in each kMemory.
  };
  static constexpr absl::Duration kMemory = absl::Seconds(3);

  void Enter(absl::Time now) { Change(1, now); }
  void Leave(absl::Time now) { Change(-1, now); }

  Reading Read(absl::Time now) const {
    const absl::Duration since = std::max(now - changed_, absl::ZeroDuration());
    const double busy = running_ > 0 ? 1 : 0;
    return {then_.seconds + busy * absl::ToDoubleSeconds(since),
            std::lerp(busy, then_.share, std::exp(-absl::FDivDuration(since, kMemory)))};
  }

 private:
  void Change(int batches, absl::Time now) {
    then_ = Read(now);
    changed_ = now;
    running_ += batches;
  }

  int running_ = 0;
  absl::Time changed_;
  Reading then_;
};

}  // namespace cans::server
