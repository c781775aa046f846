#include "server/settings/config_file.h"

#define TOML_EXCEPTIONS 0
#define TOML_HEADER_ONLY 1
#define TOML_MAX_NESTED_VALUES 8
// Its assertions fail on some malformed input that it goes on to refuse.
#define TOML_ASSERT(condition) static_cast<void>(0)
#include <toml++/toml.h>

#include <cmath>
#include <map>
#include <sstream>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "core/base/status.h"
#include "server/settings/values.h"

namespace cans::server {
namespace {

const Setting* SettingOfKey(absl::string_view key) {
  return FindSetting(absl::StrReplaceAll(key, {{"_", "-"}}));
}

std::string TomlString(absl::string_view text) {
  std::ostringstream out;
  out << toml::toml_formatter(toml::value<std::string>(std::string(text)),
                              toml::format_flags::allow_unicode_strings);
  return out.str();
}

bool IsAscii(absl::string_view text) {
  return std::all_of(text.begin(), text.end(), absl::ascii_isascii);
}

// Just past the quoted string that begins at `start`, or the line's end if it is not closed.
size_t EndOfString(absl::string_view line, size_t start) {
  for (size_t i = start + 1; i < line.size(); ++i) {
    if (line[i] == line[start]) return i + 1;
    if (line[start] == '"' && line[i] == '\\') ++i;
  }
  return line.size();
}

// Refuses strings that may span lines, since each line is rewritten alone.
absl::StatusOr<absl::string_view> WithoutComment(absl::string_view line) {
  size_t at = 0;
  while ((at = line.find_first_of("#\"'", at)) != line.npos && line[at] != '#') {
    if (line.substr(at, 3) == std::string(3, line[at])) {
      return Invalid("triple quotes are not supported; use one pair, on one line");
    }
    at = EndOfString(line, at);
  }
  return absl::StripAsciiWhitespace(line.substr(0, at));
}

// toml++ 3.3 has undefined behaviour on letters beyond ASCII, unless they are in a string.
absl::Status CheckOnlyAStringIsBeyondAscii(absl::string_view line) {
  if (IsAscii(line)) return absl::OkStatus();
  const size_t quote = line.find_first_of("\"'");
  absl::string_view before = absl::StripAsciiWhitespace(line.substr(0, quote));
  if (quote != line.npos && EndOfString(line, quote) == line.size() &&
      absl::ConsumeSuffix(&before, "=") && SettingOfKey(absl::StripAsciiWhitespace(before))) {
    return absl::OkStatus();
  }
  return Invalid(Shown(line),
                 " has a character that is not ASCII, outside a setting's quoted value");
}

// toml++ recurses once for each part of a dotted key, and has no limit of its own.
absl::Status CheckDepth(absl::string_view line) {
  constexpr int kMaxDots = 16;
  int dots = 0;
  for (size_t at = 0; (at = line.find_first_of(".\"'", at)) != line.npos;) {
    dots += line[at] == '.';
    at = line[at] == '.' ? at + 1 : EndOfString(line, at);
  }
  if (dots <= kMaxDots) return absl::OkStatus();
  return Invalid("it has ", dots, " dots outside its strings, and the limit is ", kMaxDots);
}

// Rewrites what release 1.0 read, and TOML does not: values without quotes, a switch without a
// value, comments that begin with a semicolon or are not UTF-8, and a [default] section.
absl::StatusOr<std::string> AsToml(absl::string_view line) {
  if (absl::StartsWith(absl::StripAsciiWhitespace(line), ";")) return "";
  CANS_ASSIGN_OR_RETURN(line, WithoutComment(line));
  if (absl::EqualsIgnoreCase(line, "[default]")) return "";
  const size_t equals = line.find('=');
  const absl::string_view key = absl::StripAsciiWhitespace(line.substr(0, equals));
  const Setting* setting = SettingOfKey(key);
  if (setting == nullptr) return std::string(line);
  if (equals == line.npos)
    return absl::StrCat(line, setting->kind == Setting::Kind::kSwitch ? " = true" : "");

  const absl::string_view value = absl::StripAsciiWhitespace(line.substr(equals + 1));
  // toml++ would take a bare value in pieces, as numbers, dates or times. We have our own types.
  if (value.find_first_of("\"'[{") == 0 || absl::StartsWith(value, "0x")) return std::string(line);
  if (setting->kind != Setting::Kind::kList && value.find_first_of(" \t") != value.npos) {
    const std::string joined = absl::StrReplaceAll(value, {{" ", ""}, {"\t", ""}});
    Settings scratch;
    const bool joins = setting->type != "TEXT" && setting->read(joined, scratch).ok();
    return Invalid(key, ": ", Shown(value), " has a space; write ", key, " = ",
                   Shown(joins ? joined : value));
  }
  if (!IsAscii(value)) return absl::StrCat(key, " = '", value, "'");
  return absl::StrCat(key, " = ", TomlString(value));
}

absl::StatusOr<std::string> TextOf(const toml::node& node, const Setting& setting) {
  if (const auto* text = node.as_string()) return text->get();
  if (const auto* number = node.as_integer()) return absl::StrCat(number->get());
  if (const auto* list = node.as_array(); list != nullptr && setting.kind == Setting::Kind::kList) {
    std::vector<std::string> items;
    for (const toml::node& item : *list) {
      CANS_ASSIGN_OR_RETURN(items.emplace_back(), TextOf(item, setting));
    }
    return absl::StrJoin(items, ",");
  }
  if (const auto* on = node.as_boolean()) return on->get() ? "true" : "false";
  if (const auto* number = node.as_floating_point()) return absl::StrFormat("%.9f", number->get());
  return Invalid("it takes one value, and not a list, table or date");
}

}  // namespace

absl::Status ReadConfig(absl::string_view text, Settings& settings) {
  std::string strict;
  int number = 0;
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    const absl::StatusOr<std::string> rewritten = AsToml(line);
    absl::Status status = rewritten.ok() ? CheckDepth(*rewritten) : rewritten.status();
    if (status.ok()) status = CheckOnlyAStringIsBeyondAscii(*rewritten);
    CANS_RETURN_IF_ERROR(WithContext(absl::StrCat("line ", ++number), status));
    absl::StrAppend(&strict, *rewritten, "\n");
  }
  const toml::parse_result parsed = toml::parse(strict);
  if (!parsed) {
    return Invalid("line ", parsed.error().source().begin.line, ": ",
                   absl::CHexEscape(std::string(parsed.error().description())));
  }

  std::map<const Setting*, uint32_t> lines;
  for (const auto& [toml_key, node] : parsed.table()) {
    const std::string key(toml_key.str());
    const uint32_t line = toml_key.source().begin.line;
    const Setting* setting = SettingOfKey(key);
    if (setting == nullptr) {
      return Invalid("line ", line, ": there is no ", node.is_table() ? "section " : "setting ",
                     Shown(key), "; see cansd --help");
    }
    const std::string context = absl::StrCat("line ", line, ": ", key);
    if (const auto [other, first] = lines.emplace(setting, line); !first) {
      return Invalid(context, ": it is also set on line ", other->second);
    }
    const absl::StatusOr<std::string> value = TextOf(node, *setting);
    CANS_RETURN_IF_ERROR(
        WithContext(context, value.ok() ? setting->read(*value, settings) : value.status()));
  }
  return absl::OkStatus();
}

std::string WriteConfig(const Settings& settings) {
  std::string text;
  for (const Setting& setting : AllSettings()) {
    const std::string value = setting.show(settings);
    if (value.empty() || setting.name == "check-config") continue;
    const bool bare = setting.kind == Setting::Kind::kSwitch || setting.type == "COUNT";
    absl::StrAppend(&text, setting.name, " = ", bare ? value : TomlString(value), "\n");
  }
  return text;
}

}  // namespace cans::server
