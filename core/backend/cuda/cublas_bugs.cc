#include "core/backend/cuda/cublas_bugs.h"

#include "absl/strings/str_cat.h"

namespace cans::cuda {
namespace {

struct CublasBug {
  int number;
  int first_major, last_major;
  // The notes name toolkits, whose numbers differ from those of their cuBLAS. They do not say when
  // a fault began, so every earlier version counts.
  size_t fixed_in;
  const char* when;
  bool Precautions::*avoided;
};

constexpr CublasBug kCublasBugs[] = {
    // CUDA 13.2.
    {5807900, 10, 11, 130300, "run at once on several streams", &Precautions::concurrent_products},
    // CUDA 13.4 Update 1. Of the two builds that might bear that name, this is the later: 13.4.2.
    {6580689, 9, 11, 130800, "split their sums", &Precautions::split_sums}};

}  // namespace

Precautions PrecautionsFor(size_t version, int major) {
  Precautions precautions;
  for (const CublasBug& bug : kCublasBugs) {
    if (version >= bug.fixed_in || major < bug.first_major || major > bug.last_major) continue;
    precautions.*bug.avoided = false;
    precautions.warnings.push_back(absl::StrCat(
        "on this GPU, cuBLAS ", VersionText(version), " can give wrong results when products ",
        bug.when, " (NVIDIA's bug ", bug.number, "). The server avoids that, at some cost in speed",
        "; install cuBLAS ", VersionText(bug.fixed_in), " or later"));
  }
  return precautions;
}

std::string VersionText(size_t version) {
  return absl::StrCat(version / 10000, ".", version / 100 % 100, ".", version % 100);
}

}  // namespace cans::cuda
