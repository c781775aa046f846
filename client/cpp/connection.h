// The channels to the servers, and what every call on them needs.
#pragma once

#include <atomic>
#include <mutex>

#include "absl/functional/function_ref.h"
#include "cans/client.h"
#include "cans/v1/orthogonalizer.grpc.pb.h"

namespace cans::client {

// Thread-safe.
class Connection {
 public:
  using Stub = v1::Orthogonalizer::Stub;

  // With a null channel, opens one to each name in the options' target.
  static absl::StatusOr<std::unique_ptr<Connection>> Open(const ClientOptions& options,
                                                          std::shared_ptr<grpc::Channel> channel);

  // For the sender with that number. Each round of the replicas has sockets of its own, since
  // streams that shared one would share a core at each end.
  Connection& ForSender(size_t number) {
    const size_t round = number / routes_.size();
    return round == 0 || others_.empty() ? *this : *others_[round - 1];
  }

  // The next in turn, among those that are connected if any is.
  grpc::Channel& NextChannel() const { return *NextRoute().channel; }
  int streams() const { return streams_; }
  absl::Duration retry_for() const { return options_.retry_for; }

  void Prepare(grpc::ClientContext& context) const;

  // Of a call that has finished.
  absl::Status StatusOf(const grpc::Status& status, const grpc::ClientContext& context) const;

  // Makes a unary call, and again while its failure is retryable.
  absl::Status Call(absl::Duration timeout,
                    absl::FunctionRef<grpc::Status(Stub&, grpc::ClientContext*)> attempt) const;

  // If no server is reachable, waits for one until the deadline and returns true. A call fails at
  // once in that state, and with nobody waiting, gRPC looks at its sockets only every five seconds.
  bool Reconnect(absl::Time deadline) const;

  // Waits briefly, the first time, until every replica has answered. gRPC balances only over those
  // already connected, and a stream never moves.
  void AwaitReplicas();

 private:
  struct Route {
    std::shared_ptr<grpc::Channel> channel;
    std::shared_ptr<Stub> stub;
  };

  Connection() = default;

  const Route& NextRoute() const;
  bool AnyIn(grpc_connectivity_state state) const;

  ClientOptions options_;
  std::vector<Route> routes_;  // One for each replica. Those of one name share its channel.
  std::vector<std::unique_ptr<Connection>> others_;
  mutable std::atomic<size_t> turn_ = 0;
  std::string client_id_;
  bool owns_channel_ = false;  // An in-process channel has no state to ask for.
  int streams_ = 1;
  std::once_flag awaited_;
};

}  // namespace cans::client
