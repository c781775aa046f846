// What the process's allocator holds.
#pragma once

#include <cstddef>

namespace cans::server::heap {

// Given out, and not yet freed. It takes microseconds.
size_t UsedBytes();

// Gives freed pages back to the system, until at most `keep` bytes of them are left. Only tcmalloc
// needs to be asked.
void Trim(size_t keep);

}  // namespace cans::server::heap
