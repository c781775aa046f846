#include "client/cli/bench/load.h"

#include <list>
#include <random>
#include <thread>

#include "client/cli/progress.h"
#include "core/base/status.h"

namespace cans::cli {
namespace {

constexpr absl::Duration kDefaultTimeout = absl::Seconds(30);
constexpr size_t kMaxInFlight = 10'000;
constexpr int kScheduleThreads = 32;

absl::Duration TimeoutOf(const Arguments& arguments) {
  return arguments.timeout == absl::ZeroDuration() ? kDefaultTimeout : arguments.timeout;
}

// Runs `send` on each of `threads` threads, and shows progress until the window ends.
Summary Measure(const BenchOptions& options, int threads,
                const std::function<void(int thread, absl::Time begin, Recorder&)>& send) {
  const absl::Time begin = absl::Now();
  Recorder recorder(begin + options.warmup, begin + options.warmup + options.duration);
  {
    ProgressBar progress;
    std::vector<std::jthread> senders(threads);
    for (int i = 0; i < threads; ++i)
      senders[i] = std::jthread([&, i] { send(i, begin, recorder); });
    for (absl::Time now = begin; now < recorder.end(); now = absl::Now()) {
      progress.Show(absl::FDivDuration(now - begin, recorder.end() - begin), recorder.Progress());
      absl::SleepFor(std::min(absl::Milliseconds(100), recorder.end() - now));
    }
  }
  return recorder.Summarize();
}

// When each request is due. Thread-safe.
class Timetable {
 public:
  Timetable(double rate, BenchOptions::Arrivals arrivals) : rate_(rate), arrivals_(arrivals) {}

  // The next request's number, and its time from the beginning.
  std::pair<size_t, absl::Duration> Next() {
    const std::lock_guard lock(mutex_);
    const absl::Duration due = absl::Seconds(seconds_);
    seconds_ += arrivals_ == BenchOptions::Arrivals::kPoisson
                    ? std::exponential_distribution(rate_)(random_)
                    : 1 / rate_;
    return {next_++, due};
  }

 private:
  const double rate_;
  const BenchOptions::Arrivals arrivals_;
  std::mutex mutex_;
  std::mt19937_64 random_;
  double seconds_ = 0;
  size_t next_ = 0;
};

// Asynchronous requests, each recorded the moment that it ends.
class Flights {
 public:
  Flights(Client& client, const Workload& workload, Recorder& recorder)
      : client_(client), workload_(workload), recorder_(recorder) {}

  ~Flights() {
    std::unique_lock lock(mutex_);
    landed_.wait(lock, [&] { return flights_.empty(); });
  }

  void Start(size_t n, absl::Time due, absl::Duration timeout) {
    const std::lock_guard lock(mutex_);  // Held until the future is stored, so Land finds it.
    if (flights_.size() >= kMaxInFlight) {
      return recorder_.Add(due, due,
                           {absl::ResourceExhaustedError(absl::StrCat(
                               "not sent: ", kMaxInFlight, " requests are unanswered"))});
    }
    const auto flight = flights_.emplace(flights_.end());
    *flight = workload_.Start(client_, n, {.timeout = timeout, .on_done = [this, flight, n, due] {
                                             Land(flight, n, due);
                                           }});
  }

 private:
  void Land(std::list<Pending>::iterator flight, size_t n, absl::Time due) {
    const absl::Time now = absl::Now();
    const std::lock_guard lock(mutex_);
    recorder_.Add(due, now, workload_.Check(n, flight->Get()));
    flights_.erase(flight);
    landed_.notify_one();
  }

  Client& client_;
  const Workload& workload_;
  Recorder& recorder_;
  std::mutex mutex_;
  std::condition_variable landed_;
  std::list<Pending> flights_;
};

}  // namespace

absl::StatusOr<Summary> RunClosedLoop(const Arguments& arguments, const Endpoint& endpoint,
                                      const Workload& workload, int clients) {
  std::vector<Client> connected;
  while (std::ssize(connected) < clients) {
    CANS_ASSIGN_OR_RETURN(Client client, endpoint.Connect());
    connected.push_back(std::move(client));
  }
  Summary summary =
      Measure(arguments.bench, clients, [&](int thread, absl::Time /*begin*/, Recorder& recorder) {
        size_t n = thread;
        for (absl::Time due = absl::Now(); due < recorder.end(); due = absl::Now()) {
          const Sample sample = workload.Run(connected[thread], n++, TimeoutOf(arguments));
          recorder.Add(due, absl::Now(), sample);
        }
      });
  summary.concurrency = clients;
  return summary;
}

absl::StatusOr<Summary> RunOpenLoop(const Arguments& arguments, const Endpoint& endpoint,
                                    const Workload& workload, double rate) {
  CANS_ASSIGN_OR_RETURN(Client client, endpoint.Connect());
  Timetable timetable(rate, arguments.bench.arrivals);
  // A schedule lookup has only a blocking form, so threads take turns at the timetable.
  const bool blocking = arguments.bench.operation == BenchOptions::Operation::kSchedule;
  Summary summary =
      Measure(arguments.bench, blocking ? kScheduleThreads : 1,
              [&](int /*thread*/, absl::Time begin, Recorder& recorder) {
                Flights flights(client, workload, recorder);
                while (true) {
                  const auto [n, offset] = timetable.Next();
                  const absl::Time due = begin + offset;
                  if (due >= recorder.end()) return;
                  absl::SleepFor(due - absl::Now());
                  const absl::Duration left = due + TimeoutOf(arguments) - absl::Now();
                  if (left <= absl::ZeroDuration()) {
                    recorder.Add(due, due,
                                 {absl::DeadlineExceededError(
                                     "not sent: the load tester fell a whole timeout behind")});
                  } else if (blocking) {
                    const Sample sample = workload.Run(client, n, left);
                    recorder.Add(due, absl::Now(), sample);
                  } else {
                    flights.Start(n, due, left);
                  }
                }
              });
  summary.rate = rate;
  return summary;
}

}  // namespace cans::cli
