#include "core/schedule/cache.h"

namespace cans {

std::shared_ptr<const Composition> ScheduleCache::Get(const CompositionKey& key) {
  const std::shared_ptr<Entry> entry = FindOrInsert(key);
  std::call_once(entry->computed, [&] { entry->value = compose_(key); });
  return {entry, &entry->value};
}

std::shared_ptr<ScheduleCache::Entry> ScheduleCache::FindOrInsert(const CompositionKey& key) {
  const std::lock_guard lock(mutex_);
  if (const auto found = index_.find(key); found != index_.end()) {
    ++stats_.hits;
    recent_.splice(recent_.begin(), recent_, found->second);
    return recent_.front();
  }
  ++stats_.misses;
  auto entry = std::make_shared<Entry>();
  entry->key = key;
  recent_.push_front(entry);
  index_.emplace(key, recent_.begin());
  if (recent_.size() > capacity_) {
    ++stats_.evictions;
    index_.erase(recent_.back()->key);
    recent_.pop_back();
  }
  stats_.entries = recent_.size();
  return entry;
}

ScheduleCache::Stats ScheduleCache::stats() const {
  const std::lock_guard lock(mutex_);
  return stats_;
}

}  // namespace cans
