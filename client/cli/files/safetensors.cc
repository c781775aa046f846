#include "client/cli/files/safetensors.h"

#include <cstring>
#include <nlohmann/json.hpp>
#include <set>

#include "absl/strings/escaping.h"
#include "core/base/shape.h"

namespace cans::cli {
namespace {

using nlohmann::json;

constexpr char kMetadataKey[] = "__metadata__";
constexpr uint64_t kMaxHeaderBytes = 100'000'000;  // The format's own limit.

struct Located {
  size_t begin, end;
  TensorFile::Entry entry;
};

absl::StatusOr<std::vector<int64_t>> Sizes(const json& entry, const char* key) {
  const auto list = entry.find(key);
  const auto is_size = [](const json& value) {
    return value.is_number_unsigned() && value.get<uint64_t>() <= INT64_MAX;
  };
  if (list == entry.end() || !list->is_array() ||
      !std::all_of(list->begin(), list->end(), is_size)) {
    return Invalid("\"", key, "\" is not a list of sizes");
  }
  return list->get<std::vector<int64_t>>();
}

absl::StatusOr<Located> ParseEntry(const std::string& name, const json& entry,
                                   const std::shared_ptr<const Source>& data) {
  if (!entry.is_object() || !entry.contains("dtype") || !entry["dtype"].is_string())
    return Invalid("it has no dtype");
  const std::string type = entry["dtype"];
  CANS_ASSIGN_OR_RETURN(std::vector<int64_t> shape, Sizes(entry, "shape"));
  CANS_ASSIGN_OR_RETURN(const std::vector<int64_t> offsets, Sizes(entry, "data_offsets"));
  if (offsets.size() != 2 || offsets[0] > offsets[1]) return Invalid("its offsets are not a range");
  Located located{static_cast<size_t>(offsets[0]),
                  static_cast<size_t>(offsets[1]),
                  {name, type, std::move(shape)}};
  if (located.end > data->size) {
    return Invalid("the file is truncated: the data ends at byte ", data->size, " of ",
                   located.end);
  }
  const size_t size = located.entry.size = located.end - located.begin;
  located.entry.load = [data, begin = located.begin, size] { return data->read(begin, size); };
  if (const std::optional<DType> dtype = located.entry.dtype()) {
    CANS_RETURN_IF_ERROR(CheckTensorBytes(*dtype, located.entry.shape, size));
  }
  return located;
}

// Reads the text without keeping it, since a parsed header takes many times its size.
class HeaderCheck final : public json::json_sax_t {
 public:
  const absl::Status& status() const { return status_; }

 private:
  static constexpr int kMaxDepth = 8;
  static constexpr int kMaxValues = 4'000'000;

  bool Require(bool condition, const auto&... fault) {
    if (!condition) status_ = Invalid("the safetensors header ", fault...);
    return condition;
  }
  bool Count() { return Require(++values_ <= kMaxValues, "has over ", kMaxValues, " values"); }
  bool Enter() {
    return Count() && Require(++depth_ <= kMaxDepth, "is over ", kMaxDepth, " levels deep");
  }
  bool Leave() { return --depth_ >= 0; }

  bool null() override { return Count(); }
  bool boolean(bool /*value*/) override { return Count(); }
  bool number_integer(int64_t /*value*/) override { return Count(); }
  bool number_unsigned(uint64_t /*value*/) override { return Count(); }
  bool number_float(double /*value*/, const std::string& /*text*/) override { return Count(); }
  bool string(std::string& /*value*/) override { return Count(); }
  bool binary(json::binary_t& /*value*/) override { return Count(); }
  bool start_object(size_t /*size*/) override { return Enter(); }
  bool start_array(size_t /*size*/) override { return Enter(); }
  bool end_object() override { return Leave(); }
  bool end_array() override { return Leave(); }
  bool key(std::string& name) override {
    return Require(depth_ > 1 || names_.insert(name).second, "names a tensor twice");
  }
  bool parse_error(size_t /*at*/, const std::string& /*token*/,
                   const json::exception& /*error*/) override {
    return Require(false, "is not valid JSON");
  }

  absl::Status status_;
  std::set<std::string> names_;
  int depth_ = 0, values_ = 0;
};

absl::StatusOr<json> ParseJson(absl::string_view text) {
  HeaderCheck check;
  if (!json::sax_parse(text.begin(), text.end(), static_cast<json::json_sax_t*>(&check)))
    return check.status();
  json header = json::parse(text.begin(), text.end(), nullptr, /*allow_exceptions=*/false);
  if (!header.is_object()) return Invalid("the safetensors header is not valid JSON");
  return header;
}

}  // namespace

absl::StatusOr<TensorFile> ParseSafetensors(const Source& source) {
  uint64_t length = 0;
  CANS_ASSIGN_OR_RETURN(const Bytes prefix, source.read(0, sizeof(length)));
  std::memcpy(&length, prefix.data.get(), sizeof(length));
  if (length > kMaxHeaderBytes)
    return Invalid("unknown format: as safetensors, its header would have ", length, " bytes");
  if (length > source.size - 8)
    return Invalid("the file is truncated inside its safetensors header");
  CANS_ASSIGN_OR_RETURN(const Bytes text, source.read(8, length));
  CANS_ASSIGN_OR_RETURN(const json header, ParseJson(text.text()));
  const auto data = std::make_shared<const Source>(
      Source{source.size - 8 - length, [source, length](size_t offset, size_t size) {
               return source.read(8 + length + offset, size);
             }});

  TensorFile file{.format = TensorFile::Format::kSafetensors};
  std::vector<Located> all;
  for (const auto& [name, entry] : header.get_ref<const json::object_t&>()) {
    if (name != kMetadataKey) {
      absl::StatusOr<Located> located = ParseEntry(name, entry, data);
      CANS_RETURN_IF_ERROR(WithContext(absl::Utf8SafeCHexEscape(name), located.status()));
      all.push_back(*std::move(located));
    } else if (entry.is_object() && std::all_of(entry.begin(), entry.end(),
                                                [](const json& v) { return v.is_string(); })) {
      file.metadata = entry.get<std::map<std::string, std::string>>();
    } else if (!entry.is_null()) {
      return Invalid("the safetensors metadata is not a map of strings");
    }
  }
  std::ranges::sort(all, {}, [](const Located& each) { return std::pair(each.begin, each.end); });
  size_t covered = 0;
  for (Located& each : all) {
    if (each.begin != covered)
      return Invalid("tensors overlap or leave a gap at byte ", covered, " of the data");
    covered = each.end;
    file.entries.push_back(std::move(each.entry));
  }
  if (covered != data->size)
    return Invalid("the file goes on for ", data->size - covered, " bytes after its last tensor");
  return file;
}

std::string SafetensorsHeader(const TensorFile& file) {
  json header = json::object();
  if (file.metadata) header[kMetadataKey] = *file.metadata;
  size_t offset = 0;
  for (const TensorFile::Entry& entry : file.entries) {
    header[file.format == TensorFile::Format::kNpy ? "tensor" : entry.name] = {
        {"dtype", entry.type},
        {"shape", entry.shape},
        {"data_offsets", {offset, offset + entry.size}}};
    offset += entry.size;
  }
  std::string text = header.dump();
  text.append((8 - text.size() % 8) % 8, ' ');
  const uint64_t length = text.size();
  return std::string(reinterpret_cast<const char*>(&length), sizeof(length)) + text;
}

}  // namespace cans::cli
