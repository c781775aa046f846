// Translates between the messages and the library's own types, for the server and the client alike.
// A conversion from a message fails on an enum value that this release does not know.
#pragma once

#include "absl/status/statusor.h"
#include "cans/server_info.h"
#include "cans/types.h"
#include "cans/v1/orthogonalizer.pb.h"

namespace cans::wire {

v1::DType ToProto(DType dtype);
v1::OrthogonalizeOptions ToProto(const OrthogonalizeOptions& options);
v1::RetractOptions ToProto(const RetractOptions& options);
v1::PolarOptions ToProto(const PolarOptions& options);
v1::Report ToProto(const Report& report);
v1::GetScheduleRequest ToProto(const ScheduleQuery& query);
v1::GetScheduleResponse ToProto(const Schedule& schedule);
v1::GetServerInfoResponse ToProto(const ServerInfo& info);

absl::StatusOr<DType> FromProto(v1::DType dtype);
absl::StatusOr<OrthogonalizeOptions> FromProto(const v1::OrthogonalizeOptions& message);
absl::StatusOr<RetractOptions> FromProto(const v1::RetractOptions& message);
absl::StatusOr<PolarOptions> FromProto(const v1::PolarOptions& message);
absl::Status Check(const v1::NearestRotationOptions& message);
absl::StatusOr<ScheduleQuery> FromProto(const v1::GetScheduleRequest& message);
// A newer server's unknown precision reads as kAuto.
Report FromProto(const v1::Report& message);
Schedule FromProto(const v1::GetScheduleResponse& message);
ServerInfo FromProto(const v1::GetServerInfoResponse& message);

}  // namespace cans::wire
