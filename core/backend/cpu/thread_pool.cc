#include "core/backend/cpu/thread_pool.h"

#include <chrono>
#include <mutex>
#include <new>

#include "core/base/float_mode.h"

namespace cans::cpu {
namespace {

// Waits until `value` differs from `old`.
void SpinThenWait(const std::atomic<int>& value, int old) {
  constexpr auto kSpin = std::chrono::microseconds(300);
  const auto give_up = std::chrono::steady_clock::now() + kSpin;
  while (value.load() == old) {
    if (std::chrono::steady_clock::now() > give_up) return value.wait(old);
    std::this_thread::yield();
  }
}

// Starts `body` on threads numbered from 1 to below `threads`, or on as many as the system allows.
template <typename Body>
std::vector<std::thread> StartHelpers(int threads, Body body) {
  std::vector<std::thread> helpers;
  helpers.reserve(threads);
  try {
    for (int thread = 1; thread < threads; ++thread) helpers.emplace_back(body, thread);
  } catch (const std::exception&) {
    return helpers;
  }
  return helpers;
}

// Tries them, because OpenMP ends the process when it cannot start one. If some do not fit, half of
// the others are given up too, which leaves room for the matrices.
int AffordableThreads(int wanted) {
  std::mutex gate;
  std::unique_lock closed(gate);
  std::vector<std::thread> trial =
      StartHelpers(wanted, [&](int /*thread*/) { const std::lock_guard pass(gate); });
  closed.unlock();
  for (std::thread& thread : trial) thread.join();
  const int started = static_cast<int>(trial.size());
  return 1 + (started + 1 == wanted ? started : started / 2);
}

}  // namespace

ThreadPool::ThreadPool(int threads, Team team) : team_(team), shares_(AffordableThreads(threads)) {
  if (team != nullptr) return;
  // If one still fails to start, the others take its share.
  helpers_ = StartHelpers(this->threads(), [this](int thread) { Help(thread); });
}

ThreadPool::~ThreadPool() {
  stopping_ = true;
  ++generation_;
  generation_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void ThreadPool::For(int64_t count, Task task) {
  if (count == 1) return task(0, 0);
  task_ = &task;
  unfinished_ = static_cast<int>(count);
  for (int64_t thread = 0; thread < threads(); ++thread) {
    shares_[thread].end = count * (thread + 1) / threads();
    shares_[thread].unclaimed = shares_[thread].end - count * thread / threads();
  }
  if (team_ != nullptr) {
    joined_ = 0;
    const auto join = [](void* pool) {
      auto* self = static_cast<ThreadPool*>(pool);
      const DefaultFloatMode mode;
      self->Drain(self->joined_++);
    };
    team_(join, this, threads(), 0);
  } else {
    ++generation_;
    generation_.notify_all();
    Drain(0);
    for (int left = unfinished_; left != 0; left = unfinished_) SpinThenWait(unfinished_, left);
  }
  if (out_of_memory_.exchange(false)) throw std::bad_alloc();
}

void ThreadPool::Help(int thread) {
  const DefaultFloatMode mode;
  for (int seen = generation_; !stopping_; seen = generation_) {
    Drain(thread);
    SpinThenWait(generation_, seen);
  }
}

void ThreadPool::Drain(int thread) {
  for (int i = 0; i < threads(); ++i) {
    Share& share = shares_[(thread + i) % threads()];
    for (int64_t left = 0; share.unclaimed > 0 && (left = share.unclaimed--) > 0;) {
      try {
        (*task_)(share.end - left, thread);
      } catch (const std::bad_alloc&) {
        out_of_memory_ = true;
      }
      if (--unfinished_ == 0) unfinished_.notify_all();
    }
  }
}

}  // namespace cans::cpu
