// The schedule cache that all requests share.
#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>

#include "core/schedule/composition.h"

namespace cans {

// Holds the most recently used compositions. Thread-safe: simultaneous misses on one key compute
// once, and do not delay other keys.
class ScheduleCache {
 public:
  struct Stats {
    int64_t hits = 0;
    int64_t misses = 0;
    int64_t evictions = 0;
    size_t entries = 0;
  };
  using Composer = std::function<Composition(const CompositionKey&)>;

  explicit ScheduleCache(size_t capacity = 4096, Composer compose = Compose)
      : capacity_(capacity), compose_(std::move(compose)) {}

  std::shared_ptr<const Composition> Get(const CompositionKey& key);

  Stats stats() const;

 private:
  struct Entry {
    CompositionKey key;
    std::once_flag computed;
    Composition value;
  };
  using Entries = std::list<std::shared_ptr<Entry>>;

  std::shared_ptr<Entry> FindOrInsert(const CompositionKey& key);

  const size_t capacity_;
  const Composer compose_;
  mutable std::mutex mutex_;
  Entries recent_;  // Most recently used first.
  std::map<CompositionKey, Entries::iterator> index_;
  Stats stats_;
};

}  // namespace cans
