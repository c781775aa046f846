// A model of the engine on many threads. It deals measured times out by the engine's own policies.
// Memory and caches cost nothing in it.

#include <bit>
#include <list>
#include <map>
#include <numeric>
#include <queue>
#include <utility>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "server/batch_queue.h"
#include "server/occupancy.h"
#include "tests/bench/trace.h"

namespace cans::bench {
namespace {

using cpu::Lineup;

// In seconds.
struct Costs {
  double meeting;  // For a helper to join a loop, and again for its owner to learn of the end.
  double waking;   // More for a helper that has been idle for longer than it spins.
  double claim;    // For each task of a shared loop.
};
constexpr double kSpinSeconds = 300e-6;

double Total(const Trace& trace) {
  double total = 0;
  for (const Stretch& each : trace)
    total += std::reduce(each.tasks.begin(), each.tasks.end(), each.serial);
  return total;
}

// A bf16 matrix under the optimizers' defaults.
class Shape {
 public:
  Shape(int64_t rows, int64_t cols) {
    static const auto backend = cpu::MakeBackend(kernels(), 1, std::make_shared<BufferPool>(0));
    const OrthogonalizeOptions fastest{Budget{}, Precision::kAuto, Method::kFastest};
    plan = *MakePlan({DType::kBF16, rows, cols, fastest}, backend->info().traits, cache_);
  }

  Lineup::Lot Lot(size_t count) const { return cpu::Describe(kernels(), {plan.layout, count}); }

  const Trace& TraceFor(unsigned crew_size) {
    constexpr unsigned kFinest = 64;
    const unsigned size = std::min(std::bit_ceil(crew_size), kFinest);
    if (traces_.contains(size)) return traces_[size];
    Trace& trace = traces_[size] = Record(plan, static_cast<int>(size), cache_);
    // Finer tasks are never less work, though a shared machine's speed may have made them look so.
    const double factor = std::max(1.0, Total(TraceFor(1)) / Total(trace));
    for (Stretch& stretch : trace) {
      for (double& task : stretch.tasks) task *= factor;
    }
    return trace;
  }

  Plan plan;

 private:
  static const cpu::KernelSet& kernels() { return *cpu::SupportedKernels().front(); }

  ScheduleCache cache_;
  std::map<unsigned, Trace> traces_;
};

class Model {
 public:
  Model(int threads, size_t room, Costs costs)
      : threads_(threads), room_(room), costs_(costs), occupancy_(threads) {}

  // Each shape stands for one matrix.
  void AddCall(const std::vector<Shape*>& shapes) {
    std::vector<Lineup::Lot> lots;
    lots.reserve(shapes.size());
    for (const Shape* shape : shapes) lots.push_back(shape->Lot(1));
    calls_.push_back({shapes, Lineup(lots, Count(), room_), std::nullopt});
  }

  void AddJob(Shape* shape) {
    const auto job = std::make_shared<server::Job>();
    const Layout& layout = shape->plan.layout;
    job->stack = *AsMatrices(layout.dtype, std::array{layout.rows, layout.cols});
    job->key = absl::StrCat(layout.rows, "x", layout.cols, layout.transposed);
    job->caller = std::make_shared<server::Caller>();
    by_key_[job->key] = shape;
    queue_.Push(job);
  }

  double Seconds() {
    for (int i = 0; i < Count(); ++i) Schedule(i, i == 0 ? 0 : costs_.waking);
    while (!events_.empty()) {
      const auto [time, id] = events_.top();
      events_.pop();
      now_ = time;
      Advance(id);
    }
    return end_;
  }

 private:
  struct Call {
    std::vector<Shape*> shapes;
    Lineup lineup;
    std::optional<server::Occupancy::Ticket> ticket;
  };

  struct Thread {
    Call* call = nullptr;  // While it is an owner,
    Lineup::Turn turn = {};
    size_t stretch = 0;
    const std::vector<double>* tasks = nullptr;  // and while it has a loop.
    size_t claimed = 0, finished = 0;
    bool waiting = false;  // For the end of that loop.
    int serving = -1;      // The owner whose task it is running.
    int served = 0;
    std::optional<double> idle_since;
  };

  int Count() const { return static_cast<int>(threads_.size()); }
  void Schedule(int id, double delay) { events_.emplace(now_ + delay, id); }

  void Advance(int id) {
    Thread& me = threads_[id];
    if (const int owner = std::exchange(me.serving, -1); owner >= 0) {
      Thread& it = threads_[owner];
      if (++it.finished == it.tasks->size() && std::exchange(it.waiting, false))
        Schedule(owner, costs_.meeting);
    }
    me.call != nullptr ? Own(id) : Help(id);
  }

  void Own(int id) {
    Thread& me = threads_[id];
    Shape& shape = *me.call->shapes[me.turn.lot];
    if (me.tasks == nullptr) {
      const Trace& trace = shape.TraceFor(Lineup::CrewSize(me.turn.work, Count(), owners_));
      me.tasks = &trace[me.stretch].tasks;
      me.claimed = me.finished = 0;
      if (me.tasks->size() > 1 && Lineup::TakesHelp(me.turn.work)) Wake(me.tasks->size() - 1);
    }
    if (Claim(id, id, 0)) return;
    if (me.finished < me.tasks->size()) {
      me.waiting = true;
      return;
    }
    me.tasks = nullptr;
    if (const Trace& trace = shape.TraceFor(1); ++me.stretch < trace.size())
      return Schedule(id, trace[me.stretch].serial);
    end_ = now_;
    --owners_;
    Call& call = *std::exchange(me.call, nullptr);
    if (const auto next = call.lineup.Next(me.turn)) return Begin(id, call, *next);
    if (call.lineup.done() && call.ticket) occupancy_.Leave(*call.ticket);
    Help(id);
  }

  void Begin(int id, Call& call, const Lineup::Turn& turn) {
    threads_[id].call = &call;
    threads_[id].turn = turn;
    threads_[id].stretch = 0;
    ++owners_;
    if (call.lineup.CanStart() || queue_.size() > 0) Wake(2);
    Schedule(id, costs_.meeting + call.shapes[turn.lot]->TraceFor(1).front().serial);
  }

  void Help(int id) {
    PopBatch();
    for (Call& call : calls_) {
      if (const auto turn = call.lineup.Start()) return Begin(id, call, *turn);
    }
    Thread& me = threads_[id];
    for (int i = 0; i < Count(); ++i) {
      const int owner = (me.served + i) % Count();
      if (Lineup::TakesHelp(threads_[owner].turn.work) &&
          Claim(id, owner, i > 0 ? costs_.meeting : 0))
        return;
    }
    me.idle_since = now_;
  }

  bool Claim(int id, int owner, double delay) {
    Thread& it = threads_[owner];
    if (it.tasks == nullptr || it.claimed == it.tasks->size()) return false;
    threads_[id].serving = threads_[id].served = owner;
    Schedule(id, delay + (Count() > 1 ? costs_.claim : 0) + (*it.tasks)[it.claimed++]);
    return true;
  }

  // Those that are still spinning come first.
  void Wake(size_t count) {
    for (const bool asleep : {false, true}) {
      for (int id = 0; id < Count() && count > 0; ++id) {
        std::optional<double>& since = threads_[id].idle_since;
        if (!since || (now_ - *since > kSpinSeconds) != asleep) continue;
        since.reset();
        --count;
        Schedule(id, costs_.meeting + (asleep ? costs_.waking : 0));
      }
    }
  }

  void PopBatch() {
    server::Occupancy::Claim claim = {};
    const auto fits = [&](const server::Job& job, int64_t count) {
      const auto bytes = [&](size_t n) {
        return Lineup({by_key_[job.key]->Lot(n)}, Count(), room_).bytes();
      };
      return occupancy_.Admits(claim = {bytes(count), bytes(SIZE_MAX), false});
    };
    std::vector<Shape*> shapes;
    for (const auto& slice : queue_.Pop(absl::UnixEpoch(), fits).slices)
      shapes.push_back(by_key_[slice.job->key]);
    if (shapes.empty()) return;
    AddCall(shapes);
    calls_.back().ticket = occupancy_.Enter(claim);
  }

  using Event = std::pair<double, int>;

  std::vector<Thread> threads_;
  const size_t room_;
  const Costs costs_;
  std::list<Call> calls_;
  server::BatchQueue queue_{{.max_batch_bytes = 1 << 20}};
  server::Occupancy occupancy_;
  std::map<std::string, Shape*> by_key_;
  std::priority_queue<Event, std::vector<Event>, std::greater<>> events_;
  int owners_ = 0;
  double now_ = 0, end_ = 0;
};

}  // namespace
}  // namespace cans::bench

// `sides` has the rows and columns of each matrix. `way` is 0 for one call, 1 for a job each in a
// server's queue, and 2 for one matrix after another. `costs` has the three fields of Costs.
extern "C" double ModelSeconds(const int64_t* sides, int count, int threads, int way,
                               const double* costs) {
  namespace bench = cans::bench;
  static std::map<std::pair<int64_t, int64_t>, bench::Shape> known;
  std::vector<bench::Shape*> shapes;
  for (const int64_t* side = sides; side < sides + int64_t{2} * count; side += 2)
    shapes.push_back(&known.try_emplace({side[0], side[1]}, side[0], side[1]).first->second);
  bench::Model model(threads, way == 2 ? 0 : cans::cpu::kRoomPerThread * threads,
                     {costs[0], costs[1], costs[2]});
  if (way != 1) model.AddCall(shapes);
  for (int i = 0; way == 1 && i < count; ++i) model.AddJob(shapes[i]);
  return model.Seconds();
}
