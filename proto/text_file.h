// Reads the small text files that people write for either end: settings, keys and tokens. Header
// only.
#pragma once

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <fstream>
#include <string>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "core/base/status.h"

namespace cans {

// Drops a UTF-8 byte-order mark, which Windows editors add, and ends every line with \n.
inline absl::StatusOr<std::string> DecodeText(absl::string_view bytes) {
  if (absl::StartsWith(bytes, "\xFF\xFE") || absl::StartsWith(bytes, "\xFE\xFF") ||
      absl::StrContains(bytes, '\0')) {
    return Invalid("it is not UTF-8 text, and may be UTF-16; save it as UTF-8");
  }
  while (absl::ConsumePrefix(&bytes, "\xEF\xBB\xBF")) {
  }
  return absl::StrReplaceAll(bytes, {{"\r\n", "\n"}, {"\r", "\n"}});
}

inline absl::StatusOr<std::string> ReadTextFile(const std::string& path) {
  constexpr std::streamsize kMaxBytes = 1 << 20;
  std::ifstream file(path, std::ios::binary);
  std::string bytes(kMaxBytes, '\0');
  bytes.resize(file.read(bytes.data(), kMaxBytes).gcount());
  if (file.good())
    return Invalid(path, " is over 1 MiB, too large for a key, token or config file");
  if (!file.eof()) return Invalid("cannot read ", path, ": ", std::strerror(errno));
  absl::StatusOr<std::string> text = DecodeText(bytes);
  CANS_RETURN_IF_ERROR(WithContext(path, text.status()));
  return text;
}

inline bool IsPrintable(absl::string_view token) {
  return std::all_of(token.begin(), token.end(), absl::ascii_isgraph);
}

// One token on each line. A # at the start of a line, or after a space, begins a comment. Never
// empty.
inline absl::StatusOr<std::vector<std::string>> ParseTokens(absl::string_view text) {
  std::vector<std::string> tokens;
  int number = 0;
  for (absl::string_view line : absl::StrSplit(text, '\n')) {
    ++number;
    line = absl::StripAsciiWhitespace(line.substr(0, std::min(line.find(" #"), line.find("\t#"))));
    if (line.empty() || line.front() == '#') continue;
    if (!IsPrintable(line)) {
      return Invalid("line ", number, ": a token must be printable ASCII without spaces");
    }
    tokens.emplace_back(line);
  }
  if (tokens.empty()) return Invalid("it holds no token");
  return tokens;
}

inline absl::StatusOr<std::vector<std::string>> ReadTokenFile(const std::string& path) {
  CANS_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  absl::StatusOr<std::vector<std::string>> tokens = ParseTokens(text);
  CANS_RETURN_IF_ERROR(WithContext(path, tokens.status()));
  return tokens;
}

}  // namespace cans
