// A job of any operation, on its way through a client. Header only.
#pragma once

#include <chrono>
#include <variant>

#include "cans/client.h"

namespace cans::cli {

// Only a polar job's answer has an H.
using Answer = absl::StatusOr<Decomposition>;

inline Answer AsAnswer(Answer answer) { return answer; }

inline Answer AsAnswer(absl::StatusOr<Result> result) {
  if (!result.ok()) return result.status();
  return Decomposition{*std::move(result), {}};
}

struct Pending {
  // Returns whether it is ready.
  bool Wait(std::chrono::milliseconds time) const {
    return std::visit([&](auto& each) { return each.wait_for(time); }, future) ==
           std::future_status::ready;
  }

  Answer Get() {
    return std::visit([](auto& each) { return AsAnswer(each.get()); }, future);
  }

  std::variant<Client::Future, Client::PolarFuture> future;
};

}  // namespace cans::cli
