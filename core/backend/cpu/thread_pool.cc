#include "core/backend/cpu/thread_pool.h"

#include <chrono>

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

}  // namespace

ThreadPool::ThreadPool(int threads, Team team) : team_(team), shares_(threads) {
  for (int thread = 1; thread < threads && team == nullptr; ++thread) {
    helpers_.emplace_back([this, thread] { Help(thread); });
  }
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
      self->Drain(self->joined_++);
    };
    return team_(join, this, threads(), 0);
  }
  ++generation_;
  generation_.notify_all();
  Drain(0);
  for (int left = unfinished_; left != 0; left = unfinished_) SpinThenWait(unfinished_, left);
}

void ThreadPool::Help(int thread) {
  for (int seen = generation_; !stopping_; seen = generation_) {
    Drain(thread);
    SpinThenWait(generation_, seen);
  }
}

void ThreadPool::Drain(int thread) {
  for (int i = 0; i < threads(); ++i) {
    Share& share = shares_[(thread + i) % threads()];
    for (int64_t left = 0; share.unclaimed > 0 && (left = share.unclaimed--) > 0;) {
      (*task_)(share.end - left, thread);
      if (--unfinished_ == 0) unfinished_.notify_all();
    }
  }
}

}  // namespace cans::cpu
