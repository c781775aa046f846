#include "server/settings/values.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "core/base/status.h"

namespace cans::server {
namespace {

constexpr absl::string_view kUnitPrefixes = "kmgtpe";

// Digits, perhaps with a plus sign, underscores between them, and a decimal point.
bool ParseDecimal(absl::string_view text, double& value) {
  absl::ConsumePrefix(&text, "+");
  const bool plain = !text.empty() && text.find_first_not_of("0123456789._") == text.npos &&
                     absl::ascii_isdigit(text.front()) && absl::ascii_isdigit(text.back());
  return plain && absl::SimpleAtod(absl::StrReplaceAll(text, {{"_", ""}}), &value);
}

// A comma may group thousands or stand for a decimal point, so it is never guessed at.
std::string HintForCommas(absl::string_view text) {
  const size_t comma = text.find(',');
  if (comma == text.npos) return "";
  const bool thousands =
      std::min(text.find_first_not_of("0123456789", comma + 1), text.size()) == comma + 4;
  return "; write " + Shown(absl::StrReplaceAll(text, {{",", thousands ? "" : "."}}));
}

}  // namespace

absl::StatusOr<int> ParseCount(absl::string_view text, int least, int most) {
  double value = 0;
  // 010 is eight to some programs, and 1.000 is a thousand to some people.
  const bool ambiguous = (text.size() > 1 && text.front() == '0') || absl::StrContains(text, '.');
  if (ambiguous || !ParseDecimal(text, value) || value < least || value > most) {
    return Invalid(Shown(text), " is not a whole number from ", least, " to ", most,
                   HintForCommas(text));
  }
  return static_cast<int>(value);
}

absl::StatusOr<std::vector<int>> ParseCounts(absl::string_view text) {
  constexpr int kMost = 4095;
  std::vector<int> counts;
  for (const absl::string_view each :
       absl::StrSplit(text, absl::ByAnyChar(",[] "), absl::SkipEmpty())) {
    CANS_ASSIGN_OR_RETURN(counts.emplace_back(), ParseCount(each, 0, kMost));
  }
  return counts;
}

absl::StatusOr<size_t> ParseSize(absl::string_view text) {
  const size_t digits = std::min(text.find_first_not_of("+0123456789._"), text.size());
  const std::string spelled =
      absl::AsciiStrToLower(absl::StripAsciiWhitespace(text.substr(digits)));
  absl::string_view unit = absl::StripSuffix(spelled, "b");
  const bool binary = unit.size() == 2 && absl::ConsumeSuffix(&unit, "i");
  const size_t prefix = unit.size() == 1 ? kUnitPrefixes.find(unit[0]) : kUnitPrefixes.npos;
  double value = 0;
  if (ParseDecimal(text.substr(0, digits), value) &&
      (unit.empty() ? !absl::StrContains(text, '.') : prefix != kUnitPrefixes.npos)) {
    if (!unit.empty()) value *= std::pow(binary ? 1024 : 1000, prefix + 1);
    if (value < 0x1p62) return static_cast<size_t>(std::llround(value));
  }
  return Invalid(Shown(text), " is not a size such as 512MB or 1.5GiB", HintForCommas(text));
}

absl::StatusOr<absl::Duration> ParseTime(absl::string_view text) {
  const std::string plain = absl::StrReplaceAll(text, {{"_", ""}});
  const bool bare = !plain.empty() && plain.find_first_not_of("+0123456789.") == plain.npos;
  absl::Duration value;
  if (!absl::ParseDuration(bare ? plain + "s" : plain, &value) || value < absl::ZeroDuration() ||
      value == absl::InfiniteDuration()) {
    return Invalid(Shown(text), " is not a duration such as 2ms or 10s", HintForCommas(text));
  }
  return value;
}

absl::StatusOr<bool> ParseSwitch(absl::string_view text) {
  bool value = false;
  if (absl::SimpleAtob(text, &value)) return value;
  for (const char* yes : {"on", "enable"}) {
    if (absl::EqualsIgnoreCase(text, yes)) return true;
  }
  for (const char* no : {"off", "disable"}) {
    if (absl::EqualsIgnoreCase(text, no)) return false;
  }
  return Invalid(Shown(text), " is not true or false");
}

std::string FormatSize(size_t bytes) {
  const char* unit = "";
  for (const char* next : {"KiB", "MiB", "GiB", "TiB"}) {
    if (bytes == 0 || bytes % 1024 != 0) break;
    bytes /= 1024;
    unit = next;
  }
  return absl::StrCat(bytes, unit);
}

std::string Shown(absl::string_view text) {
  return "\"" + absl::CHexEscape(text.substr(0, 200)) + "\"";
}

}  // namespace cans::server
