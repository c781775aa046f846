#include "client/cpp/endings.h"

#include <algorithm>
#include <array>
#include <optional>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "proto/retry.h"

namespace cans::client {
namespace {

// gRPC gives what happened below it only in its own words.
constexpr char kHttpStatus[] = "Received http2 header with status: ";
constexpr char kReset[] = "Received RST_STREAM";
constexpr std::array kCutShort = {kReset, "Stream removed", "No status received", "HTTP transport"};

std::optional<int> HttpStatusIn(absl::string_view message) {
  const size_t at = message.find(kHttpStatus);
  int status = 0;
  if (at == message.npos ||
      !absl::SimpleAtoi(message.substr(at + sizeof(kHttpStatus) - 1, 3), &status))
    return std::nullopt;
  return status;
}

// Whether the server, or a proxy, went away. Every job is safe to send again.
bool IsLost(const grpc::Status& status) {
  const std::string message = status.error_message();
  const int http = HttpStatusIn(message).value_or(0);
  switch (status.error_code()) {
    case grpc::UNAVAILABLE:
    case grpc::CANCELLED:  // We never cancel a call that is still wanted.
      return true;
    case grpc::UNKNOWN:
    case grpc::INTERNAL:
      return http == 408 || http >= 500 || std::ranges::any_of(kCutShort, [&](const char* words) {
               return absl::StrContains(message, words);
             });
    default:
      return false;
  }
}

}  // namespace

absl::Status MeaningOf(const grpc::Status& status, const grpc::ClientContext& context,
                       absl::string_view server, absl::string_view proxy) {
  if (status.ok()) return absl::OkStatus();
  const std::string message = status.error_message();
  if (IsLost(status)) {
    const std::string way =
        proxy.empty() ? ""
                      : absl::StrCat("; the way is through ", proxy, ", so ", kCureOfDeadProxy);
    return absl::UnavailableError(absl::StrCat(server, " is unavailable: ", message, way));
  }
  if (HttpStatusIn(message) == 413) {
    return absl::ResourceExhaustedError(
        absl::StrCat("a proxy at ", server, " refuses so large a request, with HTTP status 413; ",
                     kCureOfBodyLimit));
  }
  const absl::Status result(static_cast<absl::StatusCode>(status.error_code()), message);
  // A reset with this code is ENHANCE_YOUR_CALM, which the server's memory quota sends.
  const bool full = absl::IsResourceExhausted(result) &&
                    (message == kWordsOfNoThread || absl::StrContains(message, kReset));
  const bool marked = context.GetServerTrailingMetadata().contains(kRetryableKey);
  return full || marked ? Retryable(result) : result;
}

}  // namespace cans::client
