// Reads small files, such as keys and tokens. Header only.
#pragma once

#include <cerrno>
#include <cstring>
#include <fstream>
#include <string>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_split.h"
#include "core/base/status.h"

namespace cans {

// Drops a UTF-8 byte-order mark, which Windows editors add.
inline absl::StatusOr<std::string> ReadTextFile(const std::string& path) {
  constexpr std::streamsize kMaxBytes = 1 << 20;
  std::ifstream file(path, std::ios::binary);
  std::string text(kMaxBytes, '\0');
  text.resize(file.read(text.data(), kMaxBytes).gcount());
  if (file.good())
    return Invalid(path, " is over 1 MiB, too large for a key, token or config file");
  if (!file.eof()) return Invalid("cannot read ", path, ": ", std::strerror(errno));
  if (text.find('\0') != std::string::npos) return Invalid(path, " is not UTF-8 text");
  if (text.starts_with("\xEF\xBB\xBF")) text.erase(0, 3);
  return text;
}

inline bool IsPrintable(absl::string_view token) {
  return std::all_of(token.begin(), token.end(), absl::ascii_isgraph);
}

// One token on each line. Never empty.
inline absl::StatusOr<std::vector<std::string>> ReadTokenFile(const std::string& path) {
  CANS_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  std::vector<std::string> tokens;
  for (const absl::string_view line :
       absl::StrSplit(text, absl::ByAnyChar("\r\n"), absl::SkipWhitespace())) {
    tokens.emplace_back(absl::StripAsciiWhitespace(line));
    if (!IsPrintable(tokens.back()))
      return Invalid(path, ": a token must be printable ASCII without spaces");
  }
  if (tokens.empty()) return Invalid(path, " holds no token");
  return tokens;
}

}  // namespace cans
