// The engine, in process.

#include "cans/engine.h"

#include <cstdio>
#include <cstring>

#include "core/backend/cpu/isa.h"
#include "proto/convert.h"

// `header` is a serialized JobHeader. `output` may be null. Returns the products, or -1.
extern "C" int RunEngine(const char* header, int header_size, std::byte* input, std::byte* step,
                         std::byte* output) {
  static cans::Engine engine;
  cans::v1::JobHeader job;
  if (!job.ParseFromArray(header, header_size)) return -1;
  const auto view = [&](std::byte* data) {
    return *cans::Tensor::Share(*cans::wire::FromProto(job.dtype()),
                                {job.shape().begin(), job.shape().end()},
                                {data, [](std::byte*) {}});
  };
  const absl::StatusOr<cans::Result> result =
      job.has_retract()
          ? engine.Retract(view(input), step == nullptr ? std::nullopt : std::optional(view(step)),
                           *cans::wire::FromProto(job.retract()))
          : engine.Orthogonalize(view(input), *cans::wire::FromProto(job.orthogonalize()));
  if (!result.ok() || !result->report.converged) {
    std::fprintf(stderr, "%s\n",
                 result.ok() ? "not converged" : result.status().ToString().c_str());
    return -1;
  }
  if (output != nullptr)
    std::memcpy(output, result->tensor.bytes().data(), result->tensor.bytes().size());
  return result->report.matmuls;
}

extern "C" const char* KernelName() { return cans::cpu::SupportedKernels().front()->name; }
