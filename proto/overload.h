// The order of work under overload, for the server's queue and the client's. Header only.
#pragma once

#include "absl/time/time.h"

namespace cans {

// A queue goes oldest first, until its oldest has spent half of its time waiting, and then newest
// first. Otherwise every job would leave just before its deadline, and miss it.
inline bool NewestGoesFirst(absl::Time oldest_arrival, absl::Time oldest_deadline, absl::Time now) {
  return now - oldest_arrival > oldest_deadline - now;
}

}  // namespace cans
