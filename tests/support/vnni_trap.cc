#include "tests/support/vnni_trap.h"

#ifdef __x86_64__
#include <cpuid.h>
#include <ucontext.h>

#include <array>
#include <atomic>
#include <cstdlib>
#include <cstring>

namespace cans::test {
namespace {

std::atomic<int64_t> trapped;
std::array<unsigned, 8> component_offsets;  // In the area where the kernel saves the registers.

// A quarter of a 512-bit register. A component that is marked unused holds zeros.
uint8_t* Quarter(uint8_t* saved, int number, int quarter) {
  constexpr int kFirstXmm = 160, kComponentsInUse = 512;
  const int component = number >= 16 ? 7 : (quarter >= 2 ? 6 : quarter + 1);
  const int size = component == 7 ? 64 : (component == 6 ? 32 : 16);
  uint8_t* const first = saved + (component == 1 ? kFirstXmm : component_offsets[component]);
  if ((saved[kComponentsInUse] >> component & 1) == 0) std::memset(first, 0, size_t{16} * size);
  saved[kComponentsInUse] |= 1 << component;
  return first + ptrdiff_t{number % 16} * size + quarter * 16 % size;
}

void Emulate(int /*signal*/, siginfo_t* info, void* context) {
  mcontext_t& machine = static_cast<ucontext_t*>(context)->uc_mcontext;
  const auto* const code = static_cast<const uint8_t*>(info->si_addr);
  const bool evex = code[0] == 0x62;
  const int length = evex ? 6 : 5;
  const int registers = code[length - 1];
  // The map 0F38 with the prefix 66 and W0. Then the widest vectors of each encoding, with no mask.
  const bool form = (code[1] & 0xf) == 2 && (code[2] & 0x87) == 5 &&
                    (evex ? (code[3] & 0xf7) == 0x40 : code[0] == 0xc4);
  if (!form || code[length - 2] != 0x52 || registers < 0xc0) std::abort();
  const auto inverted = [&](int byte, int bit) { return (~code[byte] >> bit) & 1; };
  const int sum = (registers >> 3 & 7) + 8 * inverted(1, 7) + (evex ? 16 * inverted(1, 4) : 0);
  const int left = (~code[2] >> 3 & 15) + (evex ? 16 * inverted(3, 3) : 0);
  const int right = (registers & 7) + 8 * inverted(1, 5) + (evex ? 16 * inverted(1, 6) : 0);

  auto* const saved = reinterpret_cast<uint8_t*>(machine.fpregs);
  for (int quarter = 0; quarter < (evex ? 4 : 2); ++quarter) {
    int16_t a[8], b[8];
    uint32_t sums[4];
    std::memcpy(a, Quarter(saved, left, quarter), sizeof(a));
    std::memcpy(b, Quarter(saved, right, quarter), sizeof(b));
    std::memcpy(sums, Quarter(saved, sum, quarter), sizeof(sums));
    for (int i = 0; i < 8; ++i) sums[i / 2] += static_cast<uint32_t>(a[i] * b[i]);
    std::memcpy(Quarter(saved, sum, quarter), sums, sizeof(sums));
  }
  machine.gregs[REG_RIP] += length;
  ++trapped;
}

}  // namespace

VnniTrap::VnniTrap() {
  for (unsigned i = 2, unused = 0; i < component_offsets.size(); ++i) {
    __get_cpuid_count(0xd, i, &unused, &component_offsets[i], &unused, &unused);
  }
  struct sigaction action = {};
  action.sa_sigaction = Emulate;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGILL, &action, &before_);
}

VnniTrap::~VnniTrap() { sigaction(SIGILL, &before_, nullptr); }

int64_t VnniTrap::count() { return trapped; }

}  // namespace cans::test
#endif
