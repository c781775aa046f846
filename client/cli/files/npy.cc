#include "client/cli/files/npy.h"

#include <algorithm>
#include <cstring>

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "core/base/shape.h"

namespace cans::cli {
namespace {

constexpr uint32_t kMaxNpyHeaderBytes = 1 << 16;  // NumPy's own limit is 10,000.
constexpr size_t kMaxDimensions = 64;             // NumPy's own limit.

struct Header {
  char kind = 0;  // f, i, u or b.
  size_t item_size = 0;
  bool swapped = false;
  bool fortran = false;
  std::vector<int64_t> shape;
};

// What follows `key` in the header, which is a Python dictionary.
absl::StatusOr<absl::string_view> ValueOf(absl::string_view dictionary, const char* key) {
  for (const char* quote : {"'", "\""}) {
    const std::string quoted = absl::StrCat(quote, key, quote);
    const size_t at = dictionary.find(quoted);
    if (at == absl::string_view::npos) continue;
    absl::string_view rest =
        absl::StripLeadingAsciiWhitespace(dictionary.substr(at + quoted.size()));
    if (absl::ConsumePrefix(&rest, ":")) return absl::StripLeadingAsciiWhitespace(rest);
  }
  return Invalid("the .npy header has no '", key, "'");
}

// NumPy also reads a type's letter, or its name. These are their sizes on 64-bit Linux.
absl::string_view Canonical(absl::string_view type) {
  constexpr std::pair<const char*, const char*> kAliases[] = {{"f2", "e float16 half"},
                                                              {"f4", "f float32 single"},
                                                              {"f8", "d float64 double float"},
                                                              {"i1", "b int8"},
                                                              {"i2", "h int16"},
                                                              {"i4", "i int32"},
                                                              {"i8", "l q int64 int"},
                                                              {"u1", "B uint8"},
                                                              {"u2", "H uint16"},
                                                              {"u4", "I uint32"},
                                                              {"u8", "L Q uint64"},
                                                              {"b1", "? bool"},
                                                              {"c8", "F"},
                                                              {"c16", "D"}};
  for (const auto& [canonical, aliases] : kAliases) {
    for (const absl::string_view alias : absl::StrSplit(aliases, ' ')) {
      if (alias == type) return canonical;
    }
  }
  return type;
}

absl::Status ParseType(absl::string_view text, Header& header) {
  if (absl::StartsWith(text, "["))
    return Invalid("the array is structured; save a plain numeric one");
  absl::ConsumePrefix(&text, "u");  // Python 2 wrote u'<f8'.
  if (text.empty()) return Invalid("the .npy header has no type");
  absl::string_view type = text.substr(1, std::min<size_t>(text.find(text[0], 1) - 1, 16));
  const std::string shown = absl::CHexEscape(type);
  if (!type.empty() && absl::StrContains("<>|=", type[0])) {
    header.swapped = type[0] == '>';
    type.remove_prefix(1);
  }
  type = Canonical(type);
  header.kind = type.empty() ? '?' : type[0];
  if (header.kind == 'c')
    return Invalid("the array is complex (", shown, "); only real matrices are supported");
  if (header.kind == 'O')
    return Invalid("the array holds pickled Python objects, which are never loaded");
  for (const char* known :
       {"f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "b1"}) {
    if (type != known) continue;
    header.item_size = type[1] - '0';
    return absl::OkStatus();
  }
  return Invalid(
      "type ", shown,
      " is not supported; use float16, float32, float64 or integers, or .safetensors for bf16");
}

absl::StatusOr<Header> ParseHeader(absl::string_view text) {
  Header header;
  CANS_ASSIGN_OR_RETURN(const absl::string_view type, ValueOf(text, "descr"));
  CANS_RETURN_IF_ERROR(ParseType(type, header));
  CANS_ASSIGN_OR_RETURN(const absl::string_view order, ValueOf(text, "fortran_order"));
  header.fortran = absl::StartsWith(order, "True");
  if (!header.fortran && !absl::StartsWith(order, "False"))
    return Invalid("the .npy header's order is malformed");
  CANS_ASSIGN_OR_RETURN(absl::string_view shape, ValueOf(text, "shape"));
  if (!absl::ConsumePrefix(&shape, "(") || !absl::StrContains(shape, ')'))
    return Invalid("the .npy header's shape is malformed");
  for (const absl::string_view side :
       absl::StrSplit(shape.substr(0, shape.find(')')), ',', absl::SkipWhitespace())) {
    // Python 2 wrote 3L.
    if (header.shape.size() == kMaxDimensions ||
        !absl::SimpleAtoi(absl::StripSuffix(absl::StripAsciiWhitespace(side), "L"),
                          &header.shape.emplace_back())) {
      return Invalid("the .npy header's shape is malformed");
    }
  }
  return header;
}

void ConvertItem(const Header& header, const std::byte* from, std::byte* to) {
  std::byte item[8] = {};
  std::memcpy(item, from, header.item_size);
  if (header.swapped) std::reverse(item, item + header.item_size);
  if (header.kind == 'f') {
    std::memcpy(to, item, header.item_size);
    return;
  }
  const auto bits = std::bit_cast<uint64_t>(item);
  const size_t unused = 64 - 8 * header.item_size;
  const double value = header.kind == 'i'
                           ? static_cast<double>(static_cast<int64_t>(bits << unused) >> unused)
                           : static_cast<double>(bits);
  std::memcpy(to, &value, sizeof(value));
}

DType ResultType(const Header& header) {
  if (header.kind != 'f' || header.item_size == 8) return DType::kF64;
  return header.item_size == 2 ? DType::kF16 : DType::kF32;
}

Bytes ToRowMajor(const Header& header, const Bytes& data) {
  if (header.kind == 'f' && !header.swapped && !header.fortran) return data;
  const size_t count = data.size / header.item_size;
  const size_t size = SizeOf(ResultType(header));
  Bytes result = Bytes::Allocate(count * size);
  for (size_t i = 0; i < count; ++i) {
    size_t target = i;
    if (header.fortran) {  // The first index runs fastest in the file, and slowest in the tensor.
      target = 0;
      for (size_t rest = i; const int64_t side : header.shape) {
        target = target * side + rest % side;
        rest /= side;
      }
    }
    ConvertItem(header, data.data.get() + i * header.item_size, result.data.get() + target * size);
  }
  return result;
}

}  // namespace

absl::StatusOr<TensorFile> ParseNpy(const Source& source) {
  CANS_ASSIGN_OR_RETURN(const Bytes prefix, source.read(0, std::min<size_t>(source.size, 12)));
  const absl::string_view text = prefix.text();
  if (text.size() < 12) return Invalid("the file is truncated inside its .npy header");
  const int version = static_cast<unsigned char>(text[6]);
  if (version < 1 || version > 3)
    return Invalid(".npy version ", version, " is unknown; 1 to 3 are supported");
  const size_t start = version == 1 ? 10 : 12;
  uint32_t length = 0;
  std::memcpy(&length, &text[8], start - 8);
  if (length > source.size - start) return Invalid("the file is truncated inside its .npy header");
  if (length > kMaxNpyHeaderBytes)
    return Invalid("the .npy header has ", length, " bytes, and the limit is ", kMaxNpyHeaderBytes);
  CANS_ASSIGN_OR_RETURN(const Bytes dictionary, source.read(start, length));
  CANS_ASSIGN_OR_RETURN(const Header header, ParseHeader(dictionary.text()));

  CANS_ASSIGN_OR_RETURN(const size_t needed, TensorBytes(header.item_size, header.shape));
  const size_t present = source.size - start - length;
  if (present != needed) {
    return Invalid(present < needed ? "the file is truncated" : "the file goes on after its array",
                   ": shape [", absl::StrJoin(header.shape, ", "), "] needs ", needed,
                   " bytes, and there are ", present);
  }
  const auto load = [=]() -> absl::StatusOr<Bytes> {
    CANS_ASSIGN_OR_RETURN(const Bytes data, source.read(start + length, needed));
    return ToRowMajor(header, data);
  };
  const DType dtype = ResultType(header);
  const size_t size = needed / header.item_size * SizeOf(dtype);
  return TensorFile{TensorFile::Format::kNpy, {{"", TypeName(dtype), header.shape, size, load}}};
}

absl::StatusOr<std::string> NpyHeader(const TensorFile& file) {
  const std::optional<DType> dtype =
      file.entries.size() == 1 ? file.entries[0].dtype() : std::nullopt;
  if (!dtype || dtype == DType::kBF16) {
    return Invalid("a .npy file holds one tensor of f16, f32 or f64; write .safetensors instead");
  }
  std::string text =
      absl::StrCat("{'descr': '<f", SizeOf(*dtype), "', 'fortran_order': False, 'shape': (");
  for (const int64_t side : file.entries[0].shape) absl::StrAppend(&text, side, ", ");
  text += "), }";
  text.append(63 - (10 + text.size()) % 64, ' ') += '\n';  // The data starts on a multiple of 64.
  std::string header(kNpyMagic);
  header += {1, 0, static_cast<char>(text.size() & 0xff), static_cast<char>(text.size() >> 8)};
  return header + text;
}

}  // namespace cans::cli
