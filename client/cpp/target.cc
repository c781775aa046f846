#include "client/cpp/target.h"

#include <arpa/inet.h>
#include <netdb.h>

#include <algorithm>
#include <set>

#include "absl/strings/numbers.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "core/base/status.h"

namespace cans::client {
namespace {

// The addresses of HOST:PORT, in gRPC's IPv6 form so that both families can share a list. A host
// with both kinds is taken to have each replica under both, so only the IPv4 ones count.
absl::StatusOr<std::set<std::string>> Addresses(const std::string& entry) {
  const size_t colon = entry.rfind(':');
  uint32_t port = 0;
  if (colon == std::string::npos || colon == 0 ||
      !absl::SimpleAtoi(entry.substr(colon + 1), &port) || port == 0 || port > 65535) {
    return Invalid("server \"", entry, "\" is not HOST:PORT or unix:PATH");
  }
  const std::string host(
      absl::StripSuffix(absl::StripPrefix(absl::string_view(entry).substr(0, colon), "["), "]"));
  const addrinfo hints = {
      .ai_flags = AI_V4MAPPED | AI_ALL, .ai_family = AF_INET6, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  std::set<std::string> v4;
  std::set<std::string> v6;
  if (getaddrinfo(host.c_str(), nullptr, &hints, &found) != 0) return v4;
  for (const addrinfo* each = found; each != nullptr; each = each->ai_next) {
    const in6_addr& address = reinterpret_cast<const sockaddr_in6*>(each->ai_addr)->sin6_addr;
    char text[INET6_ADDRSTRLEN];
    inet_ntop(AF_INET6, &address, text, sizeof(text));
    (IN6_IS_ADDR_V4MAPPED(&address) ? v4 : v6).insert(absl::StrCat("[", text, "]:", port));
  }
  freeaddrinfo(found);
  return v4.empty() ? v6 : v4;
}

}  // namespace

absl::StatusOr<Target> ResolveTarget(const std::string& target) {
  for (const char* scheme : {"unix:", "unix-abstract:", "ipv4:", "ipv6:", "xds:"}) {
    if (target.starts_with(scheme))
      return Target{target, "", 1 + static_cast<int>(std::ranges::count(target, ','))};
  }
  if (target.starts_with("dns://") && !target.starts_with("dns:///")) return Target{target};
  const std::vector<std::string> entries = absl::StrSplit(absl::StripPrefix(target, "dns:///"),
                                                          absl::ByAnyChar(", "), absl::SkipEmpty());
  if (entries.empty()) return Invalid("the server's address is empty");
  std::set<std::string> all;
  for (const std::string& entry : entries) {
    CANS_ASSIGN_OR_RETURN(std::set<std::string> addresses, Addresses(entry));
    all.merge(addresses);
  }
  const int replicas = std::max(1, static_cast<int>(all.size()));
  // gRPC keeps one name up to date by itself, but takes a list only as fixed addresses.
  if (entries.size() == 1) return Target{"dns:///" + entries.front(), "", replicas};
  if (all.empty()) return absl::UnavailableError(absl::StrCat("no name in ", target, " resolves"));
  return Target{"ipv6:" + absl::StrJoin(all, ","), entries.front(), replicas};
}

}  // namespace cans::client
