// A timer for calls whose own threads are blocked in gRPC.
#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <memory>
#include <mutex>
#include <thread>

namespace cans::server {

// Runs each registered check every 20 ms, on one thread. Thread-safe. Checks must not block.
class Watchdog {
 public:
  // Once it is destroyed, its check is not running and never will.
  using Registration = std::shared_ptr<void>;

  Watchdog();
  ~Watchdog();

  [[nodiscard]] Registration Watch(std::function<void()> check);

 private:
  void Run();

  std::mutex mutex_;
  std::condition_variable changed_;
  std::list<std::function<void()>> checks_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace cans::server
