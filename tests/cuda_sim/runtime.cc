// The simulator's devices, memory, streams and events.

#include <sys/mman.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <fstream>
#include <map>
#include <set>
#include <utility>

#include "tests/cuda_sim/faults.h"
#include "tests/cuda_sim/simulator.h"

struct CUstream_st {
  int device;
  std::deque<std::function<void()>> work;
  int64_t finished = 0;
};

struct CUevent_st {
  int device;
  bool blocking;
  cudaStream_t stream = nullptr;
  int64_t position = 0;
};

namespace cans::sim {
namespace {

constexpr int kHost = -1;
constexpr size_t kPage = 1 << 16;  // A multiple of any page size.

struct Allocation {
  size_t bytes;
  int device;
  char* mapping;  // A guard page, the data pushed to the far end, and another guard page.
  size_t usable;
  cudaStream_t surrendered_for = nullptr;
};

struct Machine {
  std::recursive_mutex mutex;
  std::map<const char*, Allocation> allocations;
  std::map<const char*, size_t> registered;
  std::set<cudaStream_t> streams;
  cudaError_t sticky = cudaSuccess;
};

Machine& machine() {
  static auto* const kMachine = new Machine;
  return *kMachine;
}

thread_local int current_device = 0;

const Allocation* Find(const void* data, size_t bytes) {
  const char* start = static_cast<const char*>(data);
  auto after = machine().allocations.upper_bound(start);
  if (after == machine().allocations.begin()) return nullptr;
  const auto& [base, allocation] = *--after;
  const auto offset = static_cast<size_t>(start - base);
  return offset <= allocation.bytes && bytes <= allocation.bytes - offset ? &allocation : nullptr;
}

void Protect(int device, int protection) {
  for (const auto& [base, allocation] : machine().allocations) {
    if (allocation.device == device && allocation.surrendered_for == nullptr)
      mprotect(allocation.mapping + kPage, allocation.usable, protection);
  }
}

// Whether the range lies inside one call's memory.
bool IsRegistered(const char* start, size_t bytes) {
  auto after = machine().registered.upper_bound(start);
  if (after == machine().registered.begin()) return false;
  --after;
  return start + bytes <= after->first + after->second;
}

void WriteCounts() {
  const char* path = std::getenv("CANS_SIM_COUNTS_FILE");
  if (path == nullptr) return;
  std::ofstream(path) << R"({"gemms": )" << counters.gemms << R"(, "flops": )" << counters.flops
                      << R"(, "kernels": )" << counters.kernels << R"(, "bytes": )"
                      << counters.bytes << R"(, "staged_bytes": )" << counters.staged_bytes << "}";
}

cudaError_t RunUntil(cudaStream_t stream, int64_t position) {
  if (stream->finished >= position) return machine().sticky;
  ++counters.waits;
  if (machine().sticky == cudaSuccess) machine().sticky = StickyFault();
  const int caller_device = std::exchange(current_device, stream->device);
  Protect(stream->device, PROT_READ | PROT_WRITE);
  for (; stream->finished < position; ++stream->finished, stream->work.pop_front()) {
    if (machine().sticky == cudaSuccess) stream->work.front()();
  }
  Protect(stream->device, PROT_NONE);
  current_device = caller_device;
  WriteCounts();
  return machine().sticky;
}

int64_t End(cudaStream_t stream) { return stream->finished + std::ssize(stream->work); }

size_t FreeBytes() {
  int64_t left = Setting("CANS_SIM_MEMORY", int64_t{1} << 30);
  for (const auto& [base, allocation] : machine().allocations) {
    if (allocation.device == current_device) left -= static_cast<int64_t>(allocation.bytes);
  }
  return std::max<int64_t>(left, 0);
}

cudaError_t Allocate(void** out, size_t bytes, int device) {
  const size_t usable = (bytes + kPage - 1) / kPage * kPage;
  auto* mapping = static_cast<char*>(
      mmap(nullptr, usable + 2 * kPage, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  if (mapping == MAP_FAILED) return cudaErrorMemoryAllocation;
  mprotect(mapping + kPage, usable, PROT_READ | PROT_WRITE);
  std::memset(mapping + kPage, 0xff, usable);  // NaN in every type.
  if (device != kHost) mprotect(mapping + kPage, usable, PROT_NONE);
  char* data = mapping + kPage + (usable - bytes) / 256 * 256;
  machine().allocations[data] = {bytes, device, mapping, usable};
  *out = data;
  return cudaSuccess;
}

cudaError_t Free(void* data, bool pinned) {
  const auto found = machine().allocations.find(static_cast<const char*>(data));
  Require(found != machine().allocations.end() && (found->second.device == kHost) == pinned,
          "only a live allocation of the same kind can be freed");
  for (cudaStream_t stream : machine().streams) RunUntil(stream, End(stream));  // Freeing waits.
  munmap(found->second.mapping, found->second.usable + 2 * kPage);
  machine().allocations.erase(found);
  return machine().sticky;
}

}  // namespace

std::unique_lock<std::recursive_mutex> Lock() { return std::unique_lock(machine().mutex); }

int64_t Setting(const char* name, int64_t fallback) {
  const char* text = std::getenv(name);
  return text == nullptr ? fallback : std::strtoll(text, nullptr, 10);
}

int CurrentDevice() { return current_device; }

void Require(bool condition, const char* rule) {
  if (condition) return;
  std::fprintf(stderr, "CUDA simulator: broken rule: %s\n", rule);
  std::abort();
}

void RequireDeviceRange(const void* data, size_t bytes) {
  const Allocation* allocation = Find(data, bytes);
  Require(allocation != nullptr, "a range must lie inside one allocation");
  Require(allocation->device == current_device, "memory must belong to the current device");
}

void Surrender(const void* data, cudaStream_t stream) {
  Allocation& allocation = machine().allocations.at(static_cast<const char*>(data));
  if (allocation.surrendered_for == stream) return;
  Require(allocation.surrendered_for == nullptr, "two streams must not share a workspace");
  madvise(allocation.mapping + kPage, allocation.usable, MADV_DONTNEED);
  allocation.surrendered_for = stream;
}

cudaError_t Enqueue(cudaStream_t stream, std::function<void()> work) {
  Require(machine().streams.contains(stream), "work needs a live stream of its own");
  Require(stream->device == current_device, "a stream's device must be current");
  if (machine().sticky == cudaSuccess) stream->work.push_back(std::move(work));
  return machine().sticky;
}

cudaError_t Launch(const cudaLaunchConfig_t& config, std::function<void()> thread) {
  const auto lock = Lock();
  const dim3 grid = config.gridDim;
  const dim3 block = config.blockDim;
  Require(grid.x >= 1 && grid.x <= 0x7fffffff && grid.y >= 1 && grid.y <= 65535 && block.x >= 1 &&
              block.x <= 1024,
          "a launch must be within the grid and block limits");
  Require(grid.z == 1 && block.y == 1 && block.z == 1, "further dimensions are not simulated");
  ++counters.kernels;
  counters.widest_launch = std::max(counters.widest_launch, int64_t{grid.x} * grid.y * block.x);
  return Enqueue(config.stream, [=, thread = std::move(thread)] {
    gridDim = grid;
    blockDim = block;
    // Backwards, so that a kernel that leans on the order of its threads goes wrong.
    for (blockIdx.y = grid.y; blockIdx.y-- > 0;) {
      for (blockIdx.x = grid.x; blockIdx.x-- > 0;) {
        for (threadIdx.x = block.x; threadIdx.x-- > 0;) thread();
      }
    }
  });
}

}  // namespace cans::sim

namespace sim = cans::sim;

cudaError_t cudaGetDeviceCount(int* count) {
  if (sim::Setting("CANS_SIM_NO_DRIVER", 0) != 0) return cudaErrorInsufficientDriver;
  *count = static_cast<int>(sim::Setting("CANS_SIM_DEVICES", 2));
  return *count == 0 ? cudaErrorNoDevice : cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= sim::Setting("CANS_SIM_DEVICES", 2)) return cudaErrorInvalidDevice;
  sim::current_device = device;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* prop, int /*device*/) {
  *prop = {.name = "Simulated GPU"};
  prop->major = static_cast<int>(sim::Setting("CANS_SIM_MAJOR", 9));
  prop->multiProcessorCount = static_cast<int>(sim::Setting("CANS_SIM_PROCESSORS", 2));
  prop->maxThreadsPerMultiProcessor = 2048;
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  const auto lock = sim::Lock();
  *free = *total = sim::FreeBytes();
  return cudaSuccess;
}

cudaError_t cudaGetLastError() {
  const auto lock = sim::Lock();
  return sim::machine().sticky;
}

const char* cudaGetErrorString(cudaError_t error) {
  if (error == cudaErrorMemoryAllocation) return "out of memory";
  return error == cudaErrorIllegalAddress ? "an illegal memory access" : "a simulated error";
}

cudaError_t cudaMalloc(void** pointer, size_t size) {
  const auto lock = sim::Lock();
  if (sim::machine().sticky != cudaSuccess) return sim::machine().sticky;
  if (size > sim::FreeBytes()) return cudaErrorMemoryAllocation;
  ++sim::counters.allocations;
  return sim::Allocate(pointer, size, sim::current_device);
}

cudaError_t cudaMallocHost(void** ptr, size_t size) {
  const auto lock = sim::Lock();
  ++sim::counters.allocations;
  return sim::Allocate(ptr, size, sim::kHost);
}

cudaError_t cudaFree(void* pointer) {
  const auto lock = sim::Lock();
  return sim::Free(pointer, false);
}

cudaError_t cudaFreeHost(void* ptr) {
  const auto lock = sim::Lock();
  return sim::Free(ptr, true);
}

cudaError_t cudaHostRegister(void* ptr, size_t size, unsigned flags) {
  const auto lock = sim::Lock();
  if (sim::Setting("CANS_SIM_NO_PINNING", 0) != 0) return cudaErrorMemoryAllocation;
  const auto* start = static_cast<const char*>(ptr);
  sim::Require(flags == cudaHostRegisterPortable, "pinned memory must serve every device");
  sim::Require(size > 0 && (reinterpret_cast<uintptr_t>(ptr) | size) % getpagesize() == 0,
               "only whole pages can be pinned");
  for (const auto& [other, bytes] : sim::machine().registered) {
    sim::Require(start + size <= other || other + bytes <= start, "a page can be pinned only once");
  }
  sim::machine().registered[start] = size;
  return cudaSuccess;
}

cudaError_t cudaHostUnregister(void* ptr) {
  const auto lock = sim::Lock();
  const auto found = sim::machine().registered.find(static_cast<const char*>(ptr));
  sim::Require(found != sim::machine().registered.end(), "only a pinned range can be unpinned");
  sim::Require(msync(ptr, found->second, MS_ASYNC) == 0, "memory must be unpinned, and then freed");
  sim::machine().registered.erase(found);
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned /*flags*/) {
  const auto lock = sim::Lock();
  *stream = *sim::machine().streams.insert(new CUstream_st{sim::current_device}).first;
  return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  const auto lock = sim::Lock();
  const cudaError_t error = sim::RunUntil(stream, sim::End(stream));
  sim::machine().streams.erase(stream);
  delete stream;
  return error;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags) {
  *event = new CUevent_st{sim::current_device, (flags & cudaEventBlockingSync) != 0};
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  const auto lock = sim::Lock();
  sim::Require(event->device == stream->device, "an event and its stream must share a device");
  *event = {event->device, event->blocking, stream, sim::End(stream)};
  return sim::machine().sticky;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  const auto lock = sim::Lock();
  if (!event->blocking) ++sim::counters.spins;
  return event->stream == nullptr ? cudaSuccess : sim::RunUntil(event->stream, event->position);
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* dst, const void* src, size_t count, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  const auto lock = sim::Lock();
  const auto require_side = [&](const void* data, bool host) {
    if (!host) return sim::RequireDeviceRange(data, count);
    if (sim::IsRegistered(static_cast<const char*>(data), count)) return;
    sim::counters.staged_bytes += static_cast<int64_t>(count);
    const sim::Allocation* allocation = sim::Find(data, count);
    sim::Require(allocation != nullptr && allocation->device == sim::kHost,
                 "an asynchronous copy needs pinned memory");
  };
  require_side(src, kind == cudaMemcpyHostToDevice);
  require_side(dst, kind == cudaMemcpyDeviceToHost);
  const auto* from = static_cast<const char*>(src);
  auto* to = static_cast<char*>(dst);
  sim::Require(from + count <= to || to + count <= from, "a copy must not overlap itself");
  if (kind == cudaMemcpyDeviceToDevice) ++sim::counters.device_copies;
  if (kind == cudaMemcpyDeviceToHost) ++sim::counters.downloads;
  if (kind == cudaMemcpyHostToDevice) {
    ++sim::counters.uploads;
    for (cudaStream_t other : sim::machine().streams) {
      if (other != stream && other->device == stream->device && !other->work.empty())
        ++sim::counters.overlapped;
    }
  }
  return sim::Enqueue(stream, [=] {
    std::memcpy(to, from, count);
    if (kind == cudaMemcpyHostToDevice) sim::SpoilUpload(to, count);
  });
}

cudaError_t cudaMemsetAsync(void* pointer, int value, size_t count, cudaStream_t stream) {
  const auto lock = sim::Lock();
  sim::RequireDeviceRange(pointer, count);
  ++sim::counters.kernels;
  sim::counters.bytes += static_cast<int64_t>(count);
  return sim::Enqueue(stream, [=] { std::memset(pointer, value, count); });
}
