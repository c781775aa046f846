#include "proto/blocks.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>

#include "core/base/element.h"
#include "core/base/float_mode.h"

namespace cans::wire {
namespace {

constexpr uint32_t kInfinity = 0x7f800000;

template <typename E>
constexpr double kRoundoff = std::is_same_v<E, BF16> ? 0x1p-8 : (sizeof(E) == 2 ? 0x1p-11 : 0);
template <typename E>
constexpr double kLeastError = std::is_same_v<E, F16> ? 0x1p-25 : 0;  // Of a subnormal.

// As it travels. Every machine that we build for is little-endian.
struct [[gnu::packed]] Block {
  uint16_t scale;
  int8_t bytes[kBlockValues];
};
static_assert(sizeof(Block) == kBlockBytes);

template <typename E>
using Values = std::array<E, kBlockValues>;

int64_t BlocksInEach(const MatrixStack& stack) {
  return (stack.rows * stack.cols + kBlockValues - 1) / kBlockValues;
}

// From 0 to below 1.
CANS_INLINE float Scatter(uint32_t index) {
  index = (index ^ index >> 16) * 0x7feb352dU;
  index = (index ^ index >> 15) * 0x846ca68bU;
  return static_cast<float>(static_cast<int32_t>(index >> 16)) * 0x1p-16F;
}

template <typename E>
Block PackBlock(const Values<E>& values, Rounding rounding, uint32_t first) {
  Values<float> x;
  int32_t largest = 0;  // Magnitudes are ordered as their bits are, and NaN is above all.
  for (int i = 0; i < kBlockValues; ++i) {
    x[i] = static_cast<float>(Widen(values[i]));
    largest = std::max(largest, BitCast<int32_t>(x[i]) & 0x7fffffff);
  }
  if (largest == 0) return {};
  if (static_cast<uint32_t>(largest) >= kInfinity) return {.scale = 0x7fc0};
  const float least = std::max(BitCast<float>(largest) / kLargestByte, kLeastScale);
  Block block{.scale = static_cast<uint16_t>((BitCast<uint32_t>(least) + 0xffff) >> 16)};
  const float scale = Widen(BF16{block.scale});
  if (rounding == Rounding::kNearest) {
    constexpr float kShifter = 0x1.8p23F;  // A sum with it has the integer in its lowest bits.
    for (int i = 0; i < kBlockValues; ++i) {
      block.bytes[i] = static_cast<int8_t>(BitCast<int32_t>(x[i] / scale + kShifter));
    }
  } else {
    for (int i = 0; i < kBlockValues; ++i) {
      const auto raised = static_cast<int32_t>(x[i] / scale + 128 + Scatter(first + i));
      block.bytes[i] = static_cast<int8_t>(std::clamp(raised, 1, 255) - 128);
    }
  }
  return block;
}

// Returns what is wrong with it, or null. Its first `used` bytes are values.
const char* FaultOf(const Block& block, int64_t used) {
  if ((block.scale & 0x7fffU) >= kInfinity >> 16) return "NaN or Inf: its scale is not finite";
  if (block.scale >> 15 != 0) return "a negative scale";
  if (std::memchr(block.bytes, 0x80, kBlockValues) != nullptr) return "the byte -128";
  const bool padded = std::all_of(block.bytes + used, block.bytes + kBlockValues,
                                  [](int8_t byte) { return byte == 0; });
  return padded ? nullptr : "padding that is not zero";
}

template <typename E>
Values<E> UnpackBlock(const Block& block) {
  // A scale is rounded up, so the type's largest number would come back as Inf.
  constexpr float kLimit = std::is_same_v<E, F16> ? 65504 : 0x1.fep127F;
  const float scale = Widen(BF16{block.scale});
  Values<float> x;
  for (int i = 0; i < kBlockValues; ++i) x[i] = static_cast<float>(block.bytes[i]) * scale;
  if (scale > kLimit / kLargestByte) {
    for (float& each : x) each = std::clamp(each, -kLimit, kLimit);
  }
  Values<E> values;
  for (int i = 0; i < kBlockValues; ++i) values[i] = Narrow<E>(x[i]);
  return values;
}

// The constant size lets the compiler inline the usual case.
template <typename E>
CANS_INLINE void CopyValues(void* to, const void* from, int64_t count) {
  count == kBlockValues ? std::memcpy(to, from, sizeof(Values<E>))
                        : std::memcpy(to, from, count * sizeof(E));
}

}  // namespace

size_t PackedBytes(const MatrixStack& stack) {
  return static_cast<size_t>(stack.count * BlocksInEach(stack)) * kBlockBytes;
}

absl::Status CheckPackable(DType dtype) {
  if (dtype != DType::kF64) return absl::OkStatus();
  return Invalid("compress takes bf16, f16 or f32, since its scales lack f64's range; send f32");
}

void Pack(DType dtype, const MatrixStack& stack, const std::byte* values, Rounding rounding,
          std::byte* blocks) {
  const DefaultFloatMode mode;
  WithElement(dtype, [&]<typename E>(E) {
    const int64_t size = stack.rows * stack.cols;
    for (int64_t matrix = 0; matrix < stack.count; ++matrix) {
      for (int64_t at = 0; at < size; at += kBlockValues, blocks += kBlockBytes) {
        Values<E> some = {};
        CopyValues<E>(some.data(), values + (matrix * size + at) * sizeof(E),
                      std::min(kBlockValues, size - at));
        const Block block = PackBlock(some, rounding, static_cast<uint32_t>(at));
        std::memcpy(blocks, &block, kBlockBytes);
      }
    }
  });
}

absl::StatusOr<double> Unpack(DType dtype, const MatrixStack& stack, const std::byte* blocks,
                              std::byte* values) {
  const DefaultFloatMode mode;
  return WithElement(dtype, [&]<typename E>(E) -> absl::StatusOr<double> {
    const int64_t size = stack.rows * stack.cols;
    double worst = 0;
    for (int64_t matrix = 0; matrix < stack.count; ++matrix) {
      double steps = 0;    // The squares of the entries' scales,
      double squares = 0;  // and of the entries.
      for (int64_t at = 0; at < size; at += kBlockValues, blocks += kBlockBytes) {
        Block block;
        std::memcpy(&block, blocks, kBlockBytes);
        const int64_t used = std::min(kBlockValues, size - at);
        if (const char* fault = FaultOf(block, used)) {
          return Invalid("the block from [", at / stack.cols, ", ", at % stack.cols, "] of matrix ",
                         matrix, " has ", fault);
        }
        const Values<E> some = UnpackBlock<E>(block);
        CopyValues<E>(values + (matrix * size + at) * sizeof(E), some.data(), used);
        const double scale = Widen(BF16{block.scale});
        int32_t bytes = 0;
        for (const int8_t byte : block.bytes) bytes += byte * byte;
        steps += static_cast<double>(used) * scale * scale;
        squares += bytes * scale * scale;
      }
      // An entry is off by half a scale, and then by its rounding to the type. That cannot be
      // more than the first error, since the entry was of that type before.
      const double first = 0.501 * std::sqrt(steps);
      const double second = kRoundoff<E> * std::sqrt(squares) + kLeastError<E> * std::sqrt(size);
      worst = std::max(worst, first + std::min(first, second));
    }
    return worst;
  });
}

void AllowForPacking(double upload_error, Report& report) {
  // No singular value has moved by more than the error's norm (Weyl).
  const double lowest = report.interval.lower * report.scale + upload_error;
  if (lowest > report.interval.upper * report.scale) {
    report.interval.upper = std::max(report.interval.upper, 1.0);
    report.scale = lowest / report.interval.upper;
  }
  if (lowest > 0) report.interval.lower = lowest / report.scale;
  // Independent errors have a 2-norm of about their largest row's plus their largest column's. Each
  // is at most √32 / (2·127) of the result's norm. The rest is for chance.
  constexpr double kDownloadError = 0.055;
  if (report.delta) *report.delta += kDownloadError * (1 + *report.delta);
}

}  // namespace cans::wire
