#include "client/cpp/target.h"

#include <arpa/inet.h>
#include <netdb.h>

#include <algorithm>
#include <optional>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "core/base/status.h"

namespace cans::client {
namespace {

std::string HostOf(absl::string_view host) {
  return absl::AsciiStrToLower(absl::StripSuffix(absl::StripPrefix(host, "["), "]"));
}

// The bytes of an IP address, or nothing if it is a name.
std::optional<std::string> ParseAddress(const std::string& host) {
  std::string bytes(sizeof(in6_addr), '\0');
  if (inet_pton(AF_INET, host.c_str(), bytes.data()) == 1) return bytes.substr(0, sizeof(in_addr));
  return inet_pton(AF_INET6, host.c_str(), bytes.data()) == 1 ? std::optional(bytes) : std::nullopt;
}

bool IsInNetwork(const std::string& address, absl::string_view network) {
  const std::pair<absl::string_view, absl::string_view> parts = absl::StrSplit(network, '/');
  const std::optional<std::string> base = ParseAddress(HostOf(parts.first));
  size_t bits = 8 * address.size();
  if (!base || base->size() != address.size() ||
      (!parts.second.empty() && !absl::SimpleAtoi(parts.second, &bits)))
    return false;
  for (size_t bit = 0; bit < std::min(bits, 8 * address.size()); ++bit) {
    if (((address[bit / 8] ^ (*base)[bit / 8]) & (0x80 >> bit % 8)) != 0) return false;
  }
  return true;
}

// A host with both kinds of address is taken to have each replica under both.
int CountAddresses(const std::string& host) {
  const addrinfo hints = {.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (getaddrinfo(host.c_str(), nullptr, &hints, &found) != 0) return 1;
  std::set<std::string> v4;
  std::set<std::string> v6;
  for (const addrinfo* each = found; each != nullptr; each = each->ai_next) {
    (each->ai_family == AF_INET ? v4 : v6)
        .emplace(reinterpret_cast<const char*>(each->ai_addr), each->ai_addrlen);
  }
  freeaddrinfo(found);
  return static_cast<int>(v4.empty() ? v6.size() : v4.size());
}

// Like gRPC, it passes over a proxy that is not plain HTTP. It leaves out the password.
std::string DescribeProxy() {
  for (const std::string& variable :
       std::vector<std::string>(absl::StrSplit(kProxyVariables, ','))) {
    const char* value = std::getenv(variable.c_str());
    if (value == nullptr) continue;
    absl::string_view url = value;
    if (!absl::ConsumePrefix(&url, "http://")) break;
    url = url.substr(url.rfind('@') + 1);
    return absl::StrCat("the proxy ", url.substr(0, url.find('/')), ", from ", variable);
  }
  return "";
}

std::string WithAPort(std::string entry) {
  if (absl::StrContains(entry, ':') && ParseAddress(entry)) entry = absl::StrCat("[", entry, "]");
  const bool has_one = absl::StrContains(entry, ':') && !entry.ends_with(']');
  return has_one ? entry : absl::StrCat(entry, ":", kDefaultPort);
}

// Returns whether there was one. A host may be called dns.
bool RemoveScheme(absl::string_view& list) {
  const absl::string_view rest = list.substr(list.find(':') + 1);
  uint32_t port = 0;
  const bool dns = absl::StartsWith(list, "dns:") &&
                   !absl::SimpleAtoi(rest.substr(0, rest.find_first_of(", ")), &port);
  if (!dns && !absl::StartsWith(list, "ipv4:") && !absl::StartsWith(list, "ipv6:")) return false;
  list = rest.substr(std::min(rest.find_first_not_of('/'), rest.size()));
  return true;
}

absl::StatusOr<Target> ResolveName(const std::string& entry) {
  const size_t colon = entry.rfind(':');
  uint32_t port = 0;
  if (colon == std::string::npos || colon == 0 || absl::StrContains(entry, '/') ||
      !absl::SimpleAtoi(entry.substr(colon + 1), &port) || port == 0 || port > 65535) {
    return Invalid("server \"", entry, "\" is not HOST:PORT or unix:PATH");
  }
  bool direct = IsExemptFromProxy(entry, kNeverProxied);
  for (const absl::string_view variable : absl::StrSplit(kNoProxyVariables, ',')) {
    if (const char* list = std::getenv(std::string(variable).c_str()))
      direct |= IsExemptFromProxy(entry, list);
  }
  const std::string proxy = direct ? "" : DescribeProxy();  // It looks the name up for us.
  const int replicas = proxy.empty() ? CountAddresses(HostOf(entry.substr(0, colon))) : 1;
  // Only its resolver knows where a name under localhost is.
  const bool local =
      IsExemptFromProxy(entry, kNeverProxied) && !absl::StrContains(HostOf(entry), ".localhost");
  return Target{"dns:///" + entry, replicas, direct, proxy, local};
}

}  // namespace

absl::StatusOr<std::vector<Target>> ResolveTargets(const std::string& target) {
  const bool own_resolver = target.starts_with("dns://") && !target.starts_with("dns:///");
  if (own_resolver || target.starts_with("xds:")) return std::vector<Target>{{target}};
  if (target.starts_with("unix:") || target.starts_with("unix-abstract:"))
    return std::vector<Target>{{.uri = target, .direct = true, .local = true}};
  absl::string_view list = target;
  const bool had_a_scheme = RemoveScheme(list);
  const std::set<std::string> entries =
      absl::StrSplit(list, absl::ByAnyChar(", "), absl::SkipEmpty());
  if (entries.empty()) return Invalid("the server's address is empty");
  std::vector<Target> targets;
  for (const std::string& entry : entries) {
    CANS_ASSIGN_OR_RETURN(targets.emplace_back(),
                          ResolveName(had_a_scheme ? WithAPort(entry) : entry));
  }
  return targets;
}

bool IsExemptFromProxy(const std::string& host_and_port, absl::string_view list) {
  const size_t colon = host_and_port.rfind(':');
  const std::string host = HostOf(host_and_port.substr(0, colon));
  const std::optional<std::string> address = ParseAddress(host);
  for (absl::string_view item : absl::StrSplit(list, absl::ByAnyChar(", "), absl::SkipEmpty())) {
    if (item == "*" || (address && IsInNetwork(*address, item))) return true;
    absl::ConsumeSuffix(&item, host_and_port.substr(colon));
    const std::string name = HostOf(absl::StripPrefix(absl::StripPrefix(item, "*"), "."));
    if (host == name || (!address && absl::EndsWith(host, "." + name))) return true;
  }
  return false;
}

}  // namespace cans::client
