// The channels to the servers, and what every call on them needs.
#pragma once

#include <atomic>
#include <mutex>

#include "absl/functional/function_ref.h"
#include "cans/client.h"
#include "cans/v1/orthogonalizer.grpc.pb.h"
#include "client/cpp/credentials.h"
#include "client/cpp/target.h"

namespace cans::client {

// Thread-safe.
class Connection {
 public:
  using Stub = v1::Orthogonalizer::Stub;

  // With a null channel, opens one to each name in the options' target.
  static absl::StatusOr<std::unique_ptr<Connection>> Open(
      const ClientOptions& options, const std::shared_ptr<grpc::Channel>& channel);

  // For the sender with that number. Each round of the replicas has sockets of its own, since
  // streams that shared one would share a core at each end.
  Connection& ForSender(size_t number) {
    const size_t round = number / replicas_;
    return round == 0 || others_.empty() ? *this : *others_[round - 1];
  }

  // The next in turn, among those that are connected if any is.
  std::shared_ptr<grpc::Channel> NextChannel() const { return NextRoute().channel; }
  int streams() const { return streams_; }
  absl::Duration retry_for() const { return options_.retry_for; }

  // Returns the credentials that the call will show.
  std::shared_ptr<const Credentials> Prepare(grpc::ClientContext& context) const;

  // Of a call that has finished. If it failed, and its credentials have since been replaced in
  // their files, the new ones are taken up and the failure is retryable.
  absl::Status StatusOf(const grpc::Status& status, const grpc::ClientContext& context,
                        const Credentials& shown) const;

  // A job has been answered.
  void NoteSuccess() const { silent_since_ = 0; }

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

  using Routes = std::vector<Route>;  // One for each replica. Those of one name share its channel.

  Connection() = default;

  static std::unique_ptr<Connection> To(const ClientOptions& options,
                                        const std::vector<Target>& targets,
                                        const Credentials& credentials);
  std::shared_ptr<const Routes> OpenRoutes(const Credentials& credentials) const;
  std::shared_ptr<const Routes> routes() const;
  Route NextRoute() const;
  void AllowForASlowLink() const;
  bool AnyIn(grpc_connectivity_state state) const;

  ClientOptions options_;
  std::vector<Target> targets_;  // None over the caller's own channel.
  size_t replicas_ = 1;
  std::vector<std::unique_ptr<Connection>> others_;
  mutable std::atomic<size_t> turn_ = 0;
  std::string client_id_;
  int streams_ = 1;
  std::once_flag awaited_;
  // When a ping first went unanswered, in Unix seconds. Zero again once a job has succeeded.
  mutable std::atomic<int64_t> silent_since_ = 0;

  mutable std::mutex mutex_;  // Guards the two pointers and the flag.
  mutable bool slow_link_ = false;
  mutable std::shared_ptr<const Credentials> credentials_;
  mutable std::shared_ptr<const Routes> routes_;
};

}  // namespace cans::client
