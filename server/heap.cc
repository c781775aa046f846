#include "server/heap.h"

#include <optional>

#include "core/base/system.h"

// tcmalloc's, if the program has it.
// NOLINTBEGIN(*-identifier-naming)
extern "C" [[gnu::weak]] int MallocExtension_GetNumericProperty(const char* name, size_t* value);
extern "C" [[gnu::weak]] void MallocExtension_ReleaseToSystem(size_t bytes);
// NOLINTEND(*-identifier-naming)

namespace cans::server::heap {
namespace {

std::optional<size_t> FromTcmalloc(const char* property) {
  size_t value = 0;
  const bool known = MallocExtension_GetNumericProperty != nullptr &&
                     MallocExtension_GetNumericProperty(property, &value) != 0;
  return known ? std::optional(value) : std::nullopt;
}

}  // namespace

size_t UsedBytes() {
  const std::optional<size_t> bytes = FromTcmalloc("generic.current_allocated_bytes");
  return bytes ? *bytes : system::MallocBytes();
}

void Trim(size_t keep) {
  const size_t free = FromTcmalloc("tcmalloc.pageheap_free_bytes").value_or(0);
  if (free > keep) MallocExtension_ReleaseToSystem(free - keep);
}

}  // namespace cans::server::heap
