// Decides which matrix starts next, and where its workspace lies. Holds no thread, lock or clock.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

namespace cans::cpu {

// The largest matrices go first, and as many run at once as the threads and the room allow. A
// thread that cannot start one helps with those that are running. Large workspaces fill the room
// soon, so a large matrix gets many helpers, and a small one has a thread to itself.
class Lineup {
 public:
  // Matrices that are alike.
  struct Lot {
    size_t bytes;  // Of one's workspace.
    double work;   // The multiply-adds in one product with it.
    size_t count;
  };

  // Matrices [first, first + count) of a lot, which one thread runs in order in one workspace.
  struct Turn {
    size_t lot, first, count;
    size_t offset;
    double work;
  };

  // The workspaces in flight take at most `room`, unless one alone is larger.
  Lineup(std::vector<Lot> lots, int threads, size_t room);

  // The memory in which the turns' offsets lie.
  size_t bytes() const { return bytes_; }

  // False if it is so little work that one thread is quickest.
  bool worth_sharing() const { return worth_sharing_; }
  bool done() const { return next_ == order_.size() && held_.empty(); }
  bool CanStart() const { return FindRoom().has_value(); }

  // For a thread that has no turn.
  std::optional<Turn> Start();
  // For a thread that has finished one. It keeps its place in memory, and so never has to wait.
  std::optional<Turn> Next(const Turn& finished);
  // For one that has finished, and wants no other.
  void Leave(const Turn& finished);

  // Whether other threads should be offered the loops of a matrix of that work.
  static bool TakesHelp(double work);
  // The threads that it can count on, while `running` matrices share them.
  static int CrewSize(double work, int threads, int running);

 private:
  struct Place {
    size_t offset, bytes;
  };

  std::optional<size_t> FindRoom() const;
  Turn Take(size_t offset);

  const std::vector<Lot> lots_;
  const size_t threads_;
  std::vector<size_t> order_;
  size_t next_ = 0;          // In `order_`,
  size_t taken_ = 0;         // and how many of that lot have started.
  std::vector<Place> held_;  // By offset.
  size_t bytes_ = 0;
  bool worth_sharing_;
};

}  // namespace cans::cpu
