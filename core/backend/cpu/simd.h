// Vectors for the kernels, on the compiler's vector extensions.
//
// An `Isa` is a struct in an unnamed namespace, which gives every template instantiated on it
// internal linkage. It has kBytes (of a vector), kRegisterBytes (which divides that), kRows (of a
// register tile) and kNativeBf16. If that is true, it also has DotPairs(sums, a, b), which adds the
// products of two bf16 pairs in each lane. One that multiplies integers also has kVnni.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#include "core/backend/cpu/kernels.h"
#include "core/base/element.h"

namespace cans::cpu {

// The width of the fused multiply-add that is written in assembly, given this file's flags.
#if defined(__AVX512F__)
constexpr int kFmaBytes = 64;
#elif defined(__FMA__)
constexpr int kFmaBytes = 32;
#elif defined(__aarch64__)
constexpr int kFmaBytes = 16;
#else
constexpr int kFmaBytes = 0;
#endif

template <typename Isa, typename T, int kBytes = Isa::kBytes>
struct Simd {
  using Register = Simd<Isa, T, Isa::kRegisterBytes>;
  static constexpr int64_t kLanes = kBytes / sizeof(T);
  static constexpr int64_t kTileRows = Isa::kRows < kLanes ? Isa::kRows : kLanes;
  using Word = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
  // GCC drops the attribute from a dependent `using`.
  typedef T Vector __attribute__((vector_size(kBytes)));
  typedef Word Words __attribute__((vector_size(kBytes)));
  typedef std::make_signed_t<Word> Integers __attribute__((vector_size(kBytes)));
  typedef uint16_t Halves __attribute__((vector_size(2 * kLanes)));
  using Lanes = std::make_index_sequence<kLanes>;

  static CANS_INLINE int64_t Min(int64_t a, int64_t b) { return a < b ? a : b; }

  // Requires a column at the start of a panel.
  static CANS_INLINE T* At(Panels<T> m, int64_t row, int64_t col) {
    return m.data + col / kLanes * m.stride + row * kLanes;
  }

  static CANS_INLINE Vector Load(const T* from) {
    Vector v;
    __builtin_memcpy(&v, from, sizeof(v));
    return v;
  }
  static CANS_INLINE void Store(T* to, Vector v) { __builtin_memcpy(to, &v, sizeof(v)); }
  static CANS_INLINE Words LoadWords(const T* from) { return reinterpret_cast<Words>(Load(from)); }
  static CANS_INLINE void StoreWords(T* to, Words v) { Store(to, reinterpret_cast<Vector>(v)); }
  // 16 bits for each lane.
  static CANS_INLINE Words LoadHalves(const void* from) {
    Halves halves;
    __builtin_memcpy(&halves, from, sizeof(halves));
#if defined(__x86_64__)  // GCC would take each half of the vector apart.
    if constexpr (kBytes <= kFmaBytes) {
      Words words;
      asm("vpmovzxwd %1, %0" : "=v"(words) : "vm"(halves));
      return words;
    }
#endif
    return __builtin_convertvector(halves, Words);
  }
  static CANS_INLINE void StoreHalves(void* to, Words v) {
    const Halves halves = __builtin_convertvector(v, Halves);
    __builtin_memcpy(to, &halves, sizeof(halves));
  }
  static CANS_INLINE Vector Broadcast(T value) { return Broadcast(value, Lanes{}); }
  static CANS_INLINE Words LaneNumbers() { return LaneNumbers(Lanes{}); }

  // sum += a·b. Given the plain expression, GCC loads b again for each use and shuffles the sums
  // between registers, which costs a third of the speed.
  static CANS_INLINE void MultiplyAdd(Vector& sum, Vector a, Vector b) {
#if defined(__x86_64__)  // Clang checks the constraints even in a discarded branch.
    if constexpr (kBytes <= kFmaBytes && sizeof(T) == 4) {
      asm volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
      return;
    } else if constexpr (kBytes <= kFmaBytes) {
      asm volatile("vfmadd231pd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
      return;
    }
#endif
    sum += a * b;
  }

  // The same for an element, which AVX-512 and NEON broadcast within the instruction.
  static CANS_INLINE void MultiplyAddElement(Vector& sum, const T& a, Vector b) {
#if defined(__x86_64__)
    if constexpr (kBytes == 64 && kFmaBytes == 64 && sizeof(T) == 4) {
      asm volatile("vfmadd231ps %2%{1to16%}, %1, %0" : "+v"(sum) : "v"(b), "m"(a));
      return;
    } else if constexpr (kBytes == 64 && kFmaBytes == 64) {
      asm volatile("vfmadd231pd %2%{1to8%}, %1, %0" : "+v"(sum) : "v"(b), "m"(a));
      return;
    }
#elif defined(__aarch64__)
    if constexpr (kBytes == kFmaBytes && sizeof(T) == 4) {
      asm volatile("fmla %0.4s, %1.4s, %2.s[0]" : "+w"(sum) : "w"(b), "w"(a));
      return;
    } else if constexpr (kBytes == kFmaBytes) {
      asm volatile("fmla %0.2d, %1.2d, %2.d[0]" : "+w"(sum) : "w"(b), "w"(a));
      return;
    }
#endif
    MultiplyAdd(sum, Broadcast(a), b);
  }

  // The same for a row of sums, and pairs of 16-bit integers. The two products of a pair go to one
  // 32-bit sum, which wraps.
  template <int kCount>
  static CANS_INLINE void MultiplyAddIntegers(Vector* sums, Vector a, const Vector (&b)[kCount]) {
#if defined(__x86_64__)
    if constexpr (kBytes <= kFmaBytes) {
      Vector products[kCount];
#pragma GCC unroll 3
      for (int j = 0; j < kCount; ++j) {
        if constexpr (!Isa::kVnni) {
          asm volatile("vpmaddwd %2, %1, %0" : "=v"(products[j]) : "v"(a), "v"(b[j]));
        } else if constexpr (kBytes == 64) {
          asm volatile("vpdpwssd %2, %1, %0" : "+v"(sums[j]) : "v"(a), "v"(b[j]));
        } else {
          asm volatile("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums[j]) : "x"(a), "x"(b[j]));
        }
      }
#pragma GCC unroll 3
      for (int j = 0; j < (Isa::kVnni ? 0 : kCount); ++j) {
        asm volatile("vpaddd %1, %0, %0" : "+v"(sums[j]) : "v"(products[j]));
      }
      return;
    }
#endif
    const auto high = [](Vector v) { return reinterpret_cast<Integers>(v) >> 16; };
    const auto low = [](Vector v) {
      return reinterpret_cast<Integers>(reinterpret_cast<Words>(v) << 16) >> 16;
    };
    for (int j = 0; j < kCount; ++j) {
      sums[j] = reinterpret_cast<Vector>(reinterpret_cast<Words>(sums[j]) +
                                         reinterpret_cast<Words>(high(a) * high(b[j])) +
                                         reinterpret_cast<Words>(low(a) * low(b[j])));
    }
  }

  // Adds `term` to the total at `at`, and leaves in it what rounding kept out of the total (Kahan).
  static CANS_INLINE void AddCompensated(Vector& term, T* at) {
    const Vector before = Load(at);
    const Vector after = before + term;
    term -= after - before;
    Store(at, after);
  }

  template <typename Body>
  static CANS_INLINE void ForLanes(Body body) {
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) body(i);
  }

  static CANS_INLINE double Sum(Vector v) {
    double sum = 0;
    for (int lane = 0; lane < kLanes; ++lane) sum += v[lane];
    return sum;
  }

  // Rounds away `bits` > 0 low bits of each significand, ties to even.
  static CANS_INLINE Vector DropBits(Vector v, int bits) {
    const auto words = reinterpret_cast<Words>(v);
    const Word unit = Word{1} << bits;
    return reinterpret_cast<Vector>((words + (unit / 2 - 1) + ((words >> bits) & 1)) & -unit);
  }

  // Transposes a square of vectors by swapping ever larger off-diagonal blocks.
  template <size_t kSide = 1>
  static CANS_INLINE void Transpose(Vector* rows) {
    if constexpr (kBytes > Isa::kRegisterBytes) {
      TransposeByRegisters(rows);
    } else if constexpr (kSide < kLanes) {
#pragma GCC unroll 16
      for (size_t i = 0; i < kLanes; ++i) {
        if ((i & kSide) == 0) SwapBlocks<kSide>(rows[i], rows[i + kSide], Lanes{});
      }
      Transpose<kSide * 2>(rows);
    }
  }

 private:
  // GCC would shuffle a vector that spans registers one lane at a time.
  static CANS_INLINE void TransposeByRegisters(Vector* rows) {
    constexpr int kSide = Register::kLanes;
    constexpr int kParts = kLanes / kSide;
    typename Register::Vector from[kLanes][kParts], to[kLanes][kParts], square[kSide];
    __builtin_memcpy(from, rows, sizeof(from));
#pragma GCC unroll 4
    for (int each = 0; each < kParts * kParts; ++each) {
      const int down = each / kParts, across = each % kParts;
      Register::ForLanes([&](int i) { square[i] = from[down * kSide + i][across]; });
      Register::Transpose(square);
      Register::ForLanes([&](int i) { to[across * kSide + i][down] = square[i]; });
    }
    __builtin_memcpy(rows, to, sizeof(to));
  }

  template <size_t... kLane>
  static CANS_INLINE Vector Broadcast(T value, std::index_sequence<kLane...> /*lanes*/) {
    return Vector{(static_cast<void>(kLane), value)...};
  }
  template <size_t... kLane>
  static CANS_INLINE Words LaneNumbers(std::index_sequence<kLane...> /*lanes*/) {
    return Words{kLane...};
  }
  template <size_t kSide, size_t... kLane>
  static CANS_INLINE void SwapBlocks(Vector& a, Vector& b,
                                     std::index_sequence<kLane...> /*lanes*/) {
    const Vector upper =
        __builtin_shufflevector(a, b, ((kLane & kSide) != 0 ? kLanes + kLane - kSide : kLane)...);
    b = __builtin_shufflevector(a, b, ((kLane & kSide) != 0 ? kLanes + kLane : kLane + kSide)...);
    a = upper;
  }
};

}  // namespace cans::cpu
