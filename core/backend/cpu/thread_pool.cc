#include "core/backend/cpu/thread_pool.h"

#include <algorithm>
#include <limits>
#include <new>

#include "core/base/float_mode.h"

namespace cans::cpu {
namespace {

constexpr auto kSpin = std::chrono::microseconds(300);

// Waits until `value` differs from `old`.
void SpinThenWait(const std::atomic<int>& value, int old) {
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

struct ThreadPool::Call {
  Lineup& lineup;
  const Body body;
  std::atomic<bool> out_of_memory = false;
  std::atomic<bool> done = false;  // From then on, only its caller touches it.
};

// Where one owner offers its loops. Claims count down, so a helper that comes late finds nothing,
// and nobody waits for it.
struct alignas(64) ThreadPool::Loop {
  std::atomic<int64_t> unclaimed = 0;
  int64_t count = 0;  // With `task`, published by `unclaimed`.
  const Crew::Task* task = nullptr;
  std::atomic<int> unfinished = 0;
  std::atomic<bool> out_of_memory = false;
  std::atomic<const Call*> call = nullptr;  // Null while it has no owner.
};

class ThreadPool::Shared final : public Crew {
 public:
  Shared(ThreadPool& pool, Loop& loop, double work) : pool_(pool), loop_(loop), work_(work) {}

  int size() const override { return Lineup::CrewSize(work_, pool_.threads_, pool_.owners_); }

  void For(int64_t count, Task task) override {
    if (count <= 1) return Crew::For(count, task);
    loop_.task = &task;
    loop_.count = count;
    loop_.unfinished = static_cast<int>(count);
    loop_.unclaimed = count;
    ++pool_.news_;
    while (pool_.TakeTask(loop_, nullptr)) {
    }
    for (int left = loop_.unfinished; left != 0; left = loop_.unfinished)
      SpinThenWait(loop_.unfinished, left);
    if (loop_.out_of_memory.exchange(false)) throw std::bad_alloc();
  }

 private:
  ThreadPool& pool_;
  Loop& loop_;
  const double work_;
};

ThreadPool::ThreadPool(int threads, Team team, size_t scratch_bytes)
    : threads_(AffordableThreads(threads)),
      team_(team),
      scratch_lines_(scratch_bytes / sizeof(CacheLine) + 1),
      scratch_(new CacheLine[threads_ * scratch_lines_]),
      loops_(2 * static_cast<size_t>(threads_)) {
  if (team != nullptr) return;
  // If one still fails to start, the others take its share.
  helpers_ = StartHelpers(threads_, [this](int seat) { Help(nullptr, seat); });
}

ThreadPool::~ThreadPool() {
  stopping_ = true;
  WakeAll();
  for (std::thread& helper : helpers_) helper.join();
}

void ThreadPool::Run(Lineup& lineup, Body body) {
  if (!lineup.worth_sharing()) {
    Crew alone;
    for (auto turn = lineup.Start(); turn; turn = lineup.Next(*turn)) body(*turn, alone);
    return;
  }
  Call call{lineup, body};
  const Lineup::Turn first = *lineup.Start();
  {
    const std::lock_guard lock(mutex_);
    calls_.push_back(&call);
    NoteLineups();
  }
  if (team_ == nullptr) {
    Lead(call, first);
  } else {
    std::atomic<int> seats = 0;
    auto join = [&, caller = std::this_thread::get_id()] {
      std::this_thread::get_id() == caller ? Lead(call, first) : Help(&call, ++seats);
    };
    team_([](void* each) { (*static_cast<decltype(join)*>(each))(); }, &join, threads_, 0);
  }
  if (call.out_of_memory) throw std::bad_alloc();
}

void ThreadPool::For(int64_t count, absl::FunctionRef<void(int64_t)> task) {
  if (count == 1) return task(0);
  Lineup one({{.bytes = 0, .work = std::numeric_limits<float>::max(), .count = 1}}, threads_, 0);
  Run(one, [&](const Lineup::Turn& /*turn*/, Crew& crew) {
    crew.For(count, [&](int64_t index, std::byte* /*scratch*/) { task(index); });
  });
}

void ThreadPool::Lead(Call& call, const Lineup::Turn& first) {
  ++working_;
  std::unique_lock lock(mutex_);
  Own(call, first, true, lock);
  --working_;
  if (call.done) return;
  const bool seated = !seat_0_taken_.exchange(true);
  Help(&call, seated ? 0 : -1);
  if (seated) seat_0_taken_ = false;
}

void ThreadPool::Own(Call& call, Lineup::Turn turn, bool leads,
                     std::unique_lock<std::mutex>& lock) {
  const auto loop = std::ranges::find(loops_, nullptr, [](const Loop& l) { return l.call.load(); });
  if (loop != loops_.end()) {
    loop->call = &call;
    loops_used_ = std::max<size_t>(loops_used_, loop - loops_.begin() + 1);
  }
  ++owners_;
  for (std::optional next = turn; next;) {
    turn = *next;
    NoteLineups();
    lock.unlock();
    for (int i = 0; i < 2 && can_start_; ++i) WakeOne();  // Each of those wakes two more.
    try {
      if (loop != loops_.end() && Lineup::TakesHelp(turn.work)) {
        Shared crew(*this, *loop, turn.work);
        call.body(turn, crew);
      } else {
        Crew alone;
        call.body(turn, alone);
      }
    } catch (const std::bad_alloc&) {
      call.out_of_memory = true;
    }
    lock.lock();
    next.reset();
    if (leads || working_ <= threads_) {
      next = call.lineup.Next(turn);
    } else {
      call.lineup.Leave(turn);
    }
  }
  --owners_;
  if (loop != loops_.end()) loop->call = nullptr;
  const bool done = call.lineup.done();
  if (done) std::erase(calls_, &call);
  NoteLineups();
  if (done) call.done = true;
  lock.unlock();
  if (done && (!leads || team_ != nullptr)) WakeAll();
}

void ThreadPool::Help(const Call* only, int seat) {
  const DefaultFloatMode mode;
  std::byte* const scratch = seat < 0 ? nullptr : scratch_[seat * scratch_lines_].bytes;
  size_t place = std::max(seat, 0);
  Clock::time_point spin_until = Clock::now() + kSpin;
  for (int seen = news_; !(only == nullptr ? stopping_ : only->done); seen = news_) {
    const bool may_work = ++working_ <= threads_ && scratch != nullptr;
    const bool worked = may_work && (StartTurn(only) || TakeTasks(only, scratch, place));
    --working_;
    if (worked) {
      spin_until = Clock::now() + kSpin;
    } else {
      Rest(seen, may_work ? spin_until : Clock::time_point());
    }
  }
}

bool ThreadPool::StartTurn(const Call* only) {
  if (!can_start_) return false;
  std::unique_lock lock(mutex_);
  for (Call* call : calls_) {
    if (only != nullptr && call != only) continue;
    if (const std::optional<Lineup::Turn> turn = call->lineup.Start()) {
      Own(*call, *turn, false, lock);
      return true;
    }
  }
  return false;
}

// It looks first where it last helped, since that matrix is in its cache.
bool ThreadPool::TakeTasks(const Call* only, std::byte* scratch, size_t& place) {
  const size_t used = loops_used_;
  for (size_t i = 0; i < used; ++i) {
    Loop& loop = loops_[(place + i) % used];
    if ((only != nullptr && loop.call != only) || !TakeTask(loop, scratch)) continue;
    place = (place + i) % used;
    while (working_ <= threads_ && !can_start_ && TakeTask(loop, scratch)) {
    }
    return true;
  }
  return false;
}

bool ThreadPool::TakeTask(Loop& loop, std::byte* scratch) {
  const int64_t left = loop.unclaimed > 0 ? loop.unclaimed-- : 0;
  if (left <= 0) return false;
  if (left - 1 > spinning_) WakeOne();
  try {
    (*loop.task)(loop.count - left, scratch);
  } catch (const std::bad_alloc&) {
    loop.out_of_memory = true;
  }
  if (--loop.unfinished == 0) loop.unfinished.notify_all();
  return true;
}

void ThreadPool::Rest(int seen, Clock::time_point spin_until) {
  ++spinning_;
  while (news_ == seen && Clock::now() < spin_until) std::this_thread::yield();
  --spinning_;
  if (news_ != seen) return;
  std::unique_lock lock(sleep_mutex_);
  ++sleeping_;
  if (news_ == seen) wake_.wait(lock);
  --sleeping_;
}

// It may miss one that is just falling asleep. The work gets done without that one.
void ThreadPool::WakeOne() {
  if (sleeping_ > 0 && working_ < threads_) wake_.notify_one();
}

void ThreadPool::WakeAll() {
  {
    const std::lock_guard lock(sleep_mutex_);
    ++news_;
  }
  wake_.notify_all();
}

void ThreadPool::NoteLineups() {
  const bool can = std::ranges::any_of(calls_, [](Call* call) { return call->lineup.CanStart(); });
  if (can != can_start_) can_start_ = can;
  if (can) ++news_;
}

}  // namespace cans::cpu
