#include "server/watchdog.h"

namespace cans::server {

Watchdog::Watchdog() : thread_([this] { Run(); }) {}

Watchdog::~Watchdog() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_one();
  thread_.join();
}

Watchdog::Registration Watchdog::Watch(std::function<void()> check) {
  const std::lock_guard lock(mutex_);
  const auto entry = checks_.insert(checks_.end(), std::move(check));
  return {this, [this, entry](void*) {
            const std::lock_guard lock(mutex_);
            checks_.erase(entry);
          }};
}

void Watchdog::Run() {
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, std::chrono::milliseconds(20), [&] { return stopping_; })) {
    for (const auto& check : checks_) check();
  }
}

}  // namespace cans::server
