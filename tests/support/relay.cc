// A link with a delay or a limited rate, on loopback. It prints its port, and ends with its input.
// Each line of input is answered with the bytes that it has carried so far, up and down.
//
// Arguments: the server's port, the round trip in seconds, and bytes a second each way or 0.

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include <atomic>
#include <condition_variable>
#include <deque>
#include <iostream>
#include <mutex>
#include <thread>
#include <vector>

namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

constexpr size_t kPieceBytes = 256 << 10;
constexpr size_t kMostInFlight = 64 << 20;
constexpr Seconds kQueue(0.01);  // What a router holds before the sender has to wait.

// One direction, which all connections share.
struct Link {
  // Returns when the last of these bytes has left.
  Clock::time_point Take(size_t bytes) {
    const std::lock_guard lock(mutex);
    carried += bytes;
    const Seconds needed(rate > 0 ? static_cast<double>(bytes) / rate : 0);
    return free_at = std::max(free_at, Clock::now()) + duration_cast<Clock::duration>(needed);
  }

  Seconds delay{};
  double rate = 0;
  std::atomic<size_t> carried = 0;
  std::mutex mutex;
  Clock::time_point free_at;
};

class Pump {
 public:
  Pump(Link& link, int from, int to)
      : reader_([=, this, &link] { Read(link, from); }), writer_([=, this] { Write(from, to); }) {}

 private:
  struct Piece {
    std::vector<char> buffer;
    ssize_t size;
    Clock::time_point due;
  };

  void Read(Link& link, int from) {
    for (ssize_t size = 1; size > 0;) {
      std::vector<char> buffer;
      std::unique_lock lock(mutex_);
      changed_.wait(lock, [&] { return in_flight_ < kMostInFlight; });
      if (!spare_.empty()) {
        buffer = std::move(spare_.back());
        spare_.pop_back();
      }
      lock.unlock();
      buffer.resize(kPieceBytes);
      size = std::max<ssize_t>(read(from, buffer.data(), kPieceBytes / (link.rate > 0 ? 8 : 1)), 0);
      const Clock::time_point left = link.Take(size);
      lock.lock();
      in_flight_ += size;
      pieces_.push_back(
          {std::move(buffer), size, left + duration_cast<Clock::duration>(link.delay)});
      changed_.notify_all();
      lock.unlock();
      std::this_thread::sleep_until(left - kQueue);
    }
  }

  void Write(int from, int to) {
    while (true) {
      std::unique_lock lock(mutex_);
      changed_.wait(lock, [&] { return !pieces_.empty(); });
      Piece piece = std::move(pieces_.front());
      pieces_.pop_front();
      lock.unlock();
      std::this_thread::sleep_until(piece.due);
      if (piece.size == 0) break;
      if (send(to, piece.buffer.data(), piece.size, MSG_NOSIGNAL) < 0) shutdown(from, SHUT_RDWR);
      lock.lock();
      in_flight_ -= piece.size;
      spare_.push_back(std::move(piece.buffer));
      changed_.notify_all();
    }
    shutdown(to, SHUT_WR);
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Piece> pieces_;
  std::vector<std::vector<char>> spare_;
  size_t in_flight_ = 0;
  std::jthread reader_, writer_;
};

sockaddr_in Loopback(int port) {
  return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

void Carry(int client, int port, Link& up, Link& down) {
  const sockaddr_in address = Loopback(port);
  const int server = socket(AF_INET, SOCK_STREAM, 0);
  if (connect(server, reinterpret_cast<const sockaddr*>(&address), sizeof(address)) == 0) {
    const int on = 1;
    for (const int each : {client, server}) {
      setsockopt(each, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
    }
    const Pump upward(up, client, server);
    const Pump downward(down, server, client);
  }
  close(client);
  close(server);
}

}  // namespace

int main(int count, char** arguments) {
  if (count != 4) return 2;
  static Link up;
  static Link down;
  for (Link* link : {&up, &down}) {
    link->delay = Seconds(std::strtod(arguments[2], nullptr) / 2);
    link->rate = std::strtod(arguments[3], nullptr);
  }
  sockaddr_in address = Loopback(0);
  auto* const generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t length = sizeof(address);
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  if (bind(listener, generic, length) != 0 || listen(listener, SOMAXCONN) != 0 ||
      getsockname(listener, generic, &length) != 0) {
    return 1;
  }
  std::thread([listener, port = static_cast<int>(std::strtol(arguments[1], nullptr, 10))] {
    for (int client = 0; (client = accept(listener, nullptr, nullptr)) >= 0;) {
      std::thread(Carry, client, port, std::ref(up), std::ref(down)).detach();
    }
  }).detach();
  std::cout << ntohs(address.sin_port) << std::endl;
  for (std::string line; std::getline(std::cin, line);) {
    std::cout << up.carried << ' ' << down.carried << std::endl;
  }
  _exit(0);
}
