#include "client/cli/files/npy.h"

#include <algorithm>
#include <cstring>

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "core/base/shape.h"

namespace cans::cli {
namespace {

constexpr size_t kMaxDimensions = 64;  // NumPy's own limit.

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

absl::StatusOr<Tensor> ToTensor(const Header& header, const Bytes& data) {
  DType dtype = DType::kF64;
  if (header.kind == 'f' && header.item_size < 8)
    dtype = header.item_size == 2 ? DType::kF16 : DType::kF32;
  if (header.kind == 'f' && !header.swapped && !header.fortran)
    return ViewTensor(dtype, header.shape, data);

  CANS_ASSIGN_OR_RETURN(Tensor tensor, Tensor::Allocate(dtype, header.shape));
  const size_t count = data.size / header.item_size;
  for (size_t i = 0; i < count; ++i) {
    size_t target = i;
    if (header.fortran) {  // The first index runs fastest in the file, and slowest in the tensor.
      target = 0;
      for (size_t rest = i; const int64_t side : header.shape) {
        target = target * side + rest % side;
        rest /= side;
      }
    }
    ConvertItem(header, data.data.get() + i * header.item_size,
                &tensor.bytes()[target * SizeOf(dtype)]);
  }
  return tensor;
}

}  // namespace

absl::StatusOr<TensorFile> ParseNpy(const Bytes& bytes) {
  const absl::string_view text = bytes.text();
  if (text.size() < 12) return Invalid("the file is truncated inside its .npy header");
  const int version = static_cast<unsigned char>(text[6]);
  if (version < 1 || version > 3)
    return Invalid(".npy version ", version, " is unknown; 1 to 3 are supported");
  const size_t start = version == 1 ? 10 : 12;
  uint32_t length = 0;
  std::memcpy(&length, &text[8], start - 8);
  if (length > text.size() - start) return Invalid("the file is truncated inside its .npy header");
  CANS_ASSIGN_OR_RETURN(const Header header, ParseHeader(text.substr(start, length)));

  CANS_ASSIGN_OR_RETURN(const size_t needed, TensorBytes(header.item_size, header.shape));
  const size_t present = text.size() - start - length;
  if (present != needed) {
    return Invalid(present < needed ? "the file is truncated" : "the file goes on after its array",
                   ": shape [", absl::StrJoin(header.shape, ", "), "] needs ", needed,
                   " bytes, and there are ", present);
  }
  CANS_ASSIGN_OR_RETURN(Tensor tensor, ToTensor(header, bytes.Part(start + length, needed)));
  return TensorFile{TensorFile::Format::kNpy, {{"", std::move(tensor)}}};
}

absl::StatusOr<Encoded> EncodeNpy(const TensorFile& file) {
  const Tensor* tensor =
      file.entries.size() == 1 ? std::get_if<Tensor>(&file.entries[0].value) : nullptr;
  if (tensor == nullptr || tensor->dtype() == DType::kBF16) {
    return Invalid("a .npy file holds one tensor of f16, f32 or f64; write .safetensors instead");
  }
  std::string text = absl::StrCat("{'descr': '<f", SizeOf(tensor->dtype()),
                                  "', 'fortran_order': False, 'shape': (");
  for (const int64_t side : tensor->shape()) absl::StrAppend(&text, side, ", ");
  text += "), }";
  text.append(63 - (10 + text.size()) % 64, ' ') += '\n';  // The data starts on a multiple of 64.
  std::string header(kNpyMagic);
  header += {1, 0, static_cast<char>(text.size() & 0xff), static_cast<char>(text.size() >> 8)};
  return Encoded{header + text, {tensor->bytes()}};
}

}  // namespace cans::cli
