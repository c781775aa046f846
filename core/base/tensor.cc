#include "cans/tensor.h"

#include <algorithm>
#include <array>
#include <cstdio>
#include <cstdlib>

#include "core/base/shape.h"

namespace cans {

absl::StatusOr<Tensor> Tensor::Allocate(DType dtype, std::vector<int64_t> shape) {
  CANS_ASSIGN_OR_RETURN(const size_t size, TensorBytes(SizeOf(dtype), shape));
  auto* data = static_cast<std::byte*>(std::malloc(std::max<size_t>(size, 8)));
  if (data == nullptr) {
    return absl::ResourceExhaustedError(absl::StrCat("out of memory for ", size, " bytes"));
  }
  return Share(dtype, std::move(shape), {data, std::free});
}

absl::StatusOr<Tensor> Tensor::Copy(DType dtype, std::vector<int64_t> shape,
                                    std::span<const std::byte> bytes) {
  CANS_RETURN_IF_ERROR(CheckTensorBytes(dtype, shape, bytes.size()));
  CANS_ASSIGN_OR_RETURN(Tensor tensor, Allocate(dtype, std::move(shape)));
  std::ranges::copy(bytes, tensor.data_.get());
  return tensor;
}

absl::StatusOr<Tensor> Tensor::Share(DType dtype, std::vector<int64_t> shape,
                                     std::shared_ptr<std::byte> data) {
  Tensor tensor;
  CANS_ASSIGN_OR_RETURN(tensor.size_, TensorBytes(SizeOf(dtype), shape));
  if (tensor.size_ > 0 &&
      (data == nullptr || reinterpret_cast<uintptr_t>(data.get()) % SizeOf(dtype) != 0)) {
    return Invalid("the data is null, or not aligned for ", Name(dtype));
  }
  tensor.dtype_ = dtype;
  tensor.shape_ = std::move(shape);
  tensor.data_ = std::move(data);
  return tensor;
}

void Tensor::CheckElement(size_t size, int digits) const {
  constexpr std::array kDigits = {8, 11, 24, 53};  // By DType.
  constexpr std::array kNames = {"bf16", "f16", "float (f32)", "double (f64)"};
  const auto own = static_cast<size_t>(dtype_);
  if (size == SizeOf(dtype_) && (digits == 0 || digits == kDigits[own])) return;
  const size_t asked = std::ranges::find(kDigits, digits) - kDigits.begin();
  const std::string name =
      asked < kNames.size() ? kNames[asked] : absl::StrCat("a type of ", size, " bytes");
  std::fprintf(stderr, "cans: Tensor::elements was asked for %s, but the tensor holds %s\n",
               name.c_str(), kNames[own]);
  std::abort();
}

}  // namespace cans
