#include <dlfcn.h>

#include <filesystem>

#include "core/backend/cuda/plugin.h"
#include "core/base/status.h"
#include "core/base/system.h"

namespace cans::cuda {

absl::StatusOr<const Plugin*> LoadPlugin(const std::string& path) {
  std::error_code ignored;
  const std::filesystem::path prefix = system::OwnExecutable().parent_path().parent_path();
  const std::string file = path.empty() ? (prefix / "lib/cans/libcans_cuda.so").string() : path;
  if (!std::filesystem::exists(file, ignored)) {
    return absl::NotFoundError(absl::StrCat("the CUDA plug-in is missing: no file ", file));
  }
  void* library = dlopen(std::filesystem::absolute(file, ignored).c_str(), RTLD_NOW | RTLD_LOCAL);
  void* entry = library == nullptr ? nullptr : dlsym(library, "CansCudaPlugin");
  if (entry == nullptr) {
    return absl::FailedPreconditionError(
        absl::StrCat("the CUDA plug-in did not load: ", dlerror()));
  }
  const Plugin* plugin = reinterpret_cast<decltype(&CansCudaPlugin)>(entry)();
  if (absl::string_view(plugin->version) != kPluginVersion) {
    return absl::FailedPreconditionError(absl::StrCat(
        "the CUDA plug-in is version ", plugin->version, ", and this is ", kPluginVersion));
  }
  return plugin;
}

}  // namespace cans::cuda
