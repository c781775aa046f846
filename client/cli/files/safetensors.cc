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
constexpr std::array<const char*, 4> kTypeNames = {"BF16", "F16", "F32", "F64"};  // By DType.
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

absl::StatusOr<Located> ParseEntry(const std::string& name, const json& entry, const Bytes& data) {
  if (!entry.is_object() || !entry.contains("dtype") || !entry["dtype"].is_string())
    return Invalid("it has no dtype");
  const std::string type = entry["dtype"];
  CANS_ASSIGN_OR_RETURN(std::vector<int64_t> shape, Sizes(entry, "shape"));
  CANS_ASSIGN_OR_RETURN(const std::vector<int64_t> offsets, Sizes(entry, "data_offsets"));
  if (offsets.size() != 2 || offsets[0] > offsets[1]) return Invalid("its offsets are not a range");
  Located located{static_cast<size_t>(offsets[0]), static_cast<size_t>(offsets[1]), {name}};
  if (located.end > data.size) {
    return Invalid("the file is truncated: the data ends at byte ", data.size, " of ", located.end);
  }
  const Bytes bytes = data.Part(located.begin, located.end - located.begin);
  const auto* const known = std::ranges::find(kTypeNames, type);
  if (known == kTypeNames.end()) {
    located.entry.value = TensorFile::Opaque{type, std::move(shape), bytes};
    return located;
  }
  const auto dtype = static_cast<DType>(known - kTypeNames.begin());
  CANS_RETURN_IF_ERROR(CheckTensorBytes(dtype, shape, bytes.size));
  CANS_ASSIGN_OR_RETURN(located.entry.value, ViewTensor(dtype, std::move(shape), bytes));
  return located;
}

absl::StatusOr<json> ParseJson(absl::string_view text) {
  std::set<std::string> names;
  bool repeated = false;
  const auto note_names = [&](int depth, json::parse_event_t event, const json& parsed) {
    if (depth == 1 && event == json::parse_event_t::key)
      repeated |= !names.insert(parsed.get<std::string>()).second;
    return true;
  };
  json header = json::parse(text.begin(), text.end(), note_names, /*allow_exceptions=*/false);
  if (!header.is_object()) return Invalid("the safetensors header is not valid JSON");
  if (repeated) return Invalid("the safetensors header names a tensor twice");
  return header;
}

}  // namespace

absl::StatusOr<TensorFile> ParseSafetensors(const Bytes& bytes) {
  uint64_t length = 0;
  std::memcpy(&length, bytes.data.get(), sizeof(length));
  if (length > kMaxHeaderBytes)
    return Invalid("unknown format: as safetensors, its header would have ", length, " bytes");
  if (length > bytes.size - 8)
    return Invalid("the file is truncated inside its safetensors header");
  CANS_ASSIGN_OR_RETURN(const json header, ParseJson(bytes.text().substr(8, length)));
  const Bytes data = bytes.Part(8 + length, bytes.size - 8 - length);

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
  if (covered != data.size)
    return Invalid("the file goes on for ", data.size - covered, " bytes after its last tensor");
  return file;
}

absl::StatusOr<Encoded> EncodeSafetensors(const TensorFile& file) {
  json header = json::object();
  if (file.metadata) header[kMetadataKey] = *file.metadata;
  Encoded encoded;
  size_t offset = 0;
  const auto add = [&](const std::string& name, const std::string& type,
                       const std::vector<int64_t>& shape, std::span<const std::byte> data) {
    header[name] = {
        {"dtype", type}, {"shape", shape}, {"data_offsets", {offset, offset + data.size()}}};
    offset += data.size();
    encoded.pieces.push_back(data);
  };
  for (const auto& [name, value] : file.entries) {
    if (const auto* tensor = std::get_if<Tensor>(&value)) {
      add(file.format == TensorFile::Format::kNpy ? "tensor" : name,
          kTypeNames[static_cast<int>(tensor->dtype())], tensor->shape(), tensor->bytes());
    } else {
      const auto& opaque = std::get<TensorFile::Opaque>(value);
      add(name, opaque.dtype, opaque.shape, {opaque.bytes.data.get(), opaque.bytes.size});
    }
  }
  std::string text = header.dump();
  text.append((8 - text.size() % 8) % 8, ' ');
  const uint64_t length = text.size();
  encoded.header.assign(reinterpret_cast<const char*>(&length), sizeof(length)) += text;
  return encoded;
}

}  // namespace cans::cli
