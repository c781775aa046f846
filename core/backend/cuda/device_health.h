// Decides when a device can no longer be used. Holds no lock.
#pragma once

#include "absl/status/status.h"

namespace cans::cuda {

class DeviceHealth {
 public:
  // A matrix gets two tries, so this is three requests in a row.
  static constexpr int kWrongBatchesToTakeOut = 6;
  // This many right batches in a row clear the count.
  static constexpr int kRightBatchesToForget = 1000;

  // As Backend::Health.
  const absl::Status& status() const { return status_; }

  // Takes any call's result. A sticky error outranks wrong results.
  void Note(const absl::Status& result) {
    if (absl::IsUnavailable(result) && !absl::IsUnavailable(status_)) status_ = result;
  }

  // `wrong` must be beyond what any input could cause, or else a client could take devices out.
  void NoteBatch(bool wrong) {
    right_batches_ = wrong ? 0 : right_batches_ + 1;
    if (right_batches_ == kRightBatchesToForget) right_batches_ = wrong_batches_ = 0;
    if (wrong && ++wrong_batches_ == kWrongBatchesToTakeOut) {
      status_.Update(absl::DataLossError("the device keeps computing wrong products"));
    }
  }

 private:
  absl::Status status_;
  int wrong_batches_ = 0;
  int right_batches_ = 0;
};

}  // namespace cans::cuda
