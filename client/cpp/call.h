// One job, from its submission to its result, across any number of attempts.
#pragma once

#include <atomic>

#include "cans/client.h"
#include "cans/v1/orthogonalizer.pb.h"
#include "client/cpp/backoff.h"

namespace cans::client {

struct Call {
  size_t upload_bytes() const { return input.bytes().size() * (step ? 2 : 1); }
  bool compress() const { return header.orthogonalize().compress(); }

  v1::JobHeader header;
  Tensor input;
  std::optional<Tensor> step;
  absl::Time deadline;
  Backoff backoff;
  std::function<void(absl::StatusOr<Decomposition>)> deliver;  // Only a polar job has an H.
  std::atomic<bool> finished = false;
};

using CallPtr = std::shared_ptr<Call>;

// Is told how each attempt ended, exactly once.
using AttemptSink = std::function<void(const CallPtr& call, absl::StatusOr<Decomposition> result)>;

}  // namespace cans::client
