// The client of cansd. Link cans::client.
#pragma once

#include <functional>
#include <future>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/time/time.h"
#include "cans/server_info.h"
#include "cans/tensor.h"
#include "cans/types.h"

namespace grpc {
class Channel;
}

namespace cans {

// The files are PEM.
struct TlsOptions {
  std::string ca_file;    // Default: the system's authorities.
  std::string cert_file;  // With key_file, for mutual TLS.
  std::string key_file;
  std::string server_name;  // To expect in every certificate. Default: each server's own name.
};

struct ClientOptions {
  // HOST:PORT, several of them with commas between, unix:PATH, or any gRPC target. A name with
  // several addresses stands for that many replicas.
  std::string target = "127.0.0.1:50051";
  std::optional<TlsOptions> tls;
  std::string token;
  // How long a call goes on being sent again once it has found the servers down or full.
  absl::Duration retry_for = absl::Seconds(30);
  // That carry jobs, each on a connection of its own. Zero: one for each address found on
  // connecting.
  int streams = 0;
  // In place of `token`: a file whose first token is sent. If a server refuses that, the file is
  // read again. So are the TLS files, if a call finds no server.
  std::string token_file;
  // Lets a token go beyond loopback without TLS, where the network can read it.
  bool insecure = false;
  // What the servers' logs call this client, in at most 256 bytes. Default: HOST[PROCESS ID].
  std::string name;
};

struct CallOptions {
  std::string name;                                   // Of the tensor. Begins any error message.
  absl::Duration timeout = absl::InfiniteDuration();  // For the whole call, retries included.
  // Called once an asynchronous call's future is ready, on any thread. Must not block.
  std::function<void()> on_done;
  bool use_cache = true;  // False: GetSchedule asks the server even if it knows the answer.
};

// Thread-safe. Destroying it cancels the calls in flight. A result that missed its tolerance is not
// an error: check Report::converged.
class Client {
 public:
  using Future = std::future<absl::StatusOr<Result>>;
  using PolarFuture = std::future<absl::StatusOr<Decomposition>>;

  // Checks the options. The first call finds out whether a server is there.
  static absl::StatusOr<Client> Connect(const ClientOptions& options = {});

  // Over the caller's own channel. The options' target and TLS are ignored.
  static absl::StatusOr<Client> FromChannel(std::shared_ptr<grpc::Channel> channel,
                                            const ClientOptions& options = {});

  Client(Client&& other) noexcept;
  Client& operator=(Client&& other) noexcept;
  ~Client();

  absl::StatusOr<Result> Orthogonalize(const Tensor& tensor,
                                       const OrthogonalizeOptions& options = {},
                                       const CallOptions& call = {});
  Future OrthogonalizeAsync(const Tensor& tensor, const OrthogonalizeOptions& options = {},
                            const CallOptions& call = {});

  // Has them all in flight at once, spread over the replicas. Each succeeds or fails on its own.
  std::vector<absl::StatusOr<Result>> OrthogonalizeMany(std::span<const Tensor> tensors,
                                                        const OrthogonalizeOptions& options = {},
                                                        const CallOptions& call = {});

  // Without a step, `point` is the sum already, which halves the upload.
  absl::StatusOr<Result> Retract(const Tensor& point, const std::optional<Tensor>& step,
                                 const RetractOptions& options = {}, const CallOptions& call = {});
  Future RetractAsync(const Tensor& point, const std::optional<Tensor>& step,
                      const RetractOptions& options = {}, const CallOptions& call = {});

  // Both factors of each matrix.
  absl::StatusOr<Decomposition> Polar(const Tensor& tensor, const PolarOptions& options = {},
                                      const CallOptions& call = {});
  PolarFuture PolarAsync(const Tensor& tensor, const PolarOptions& options = {},
                         const CallOptions& call = {});

  // For each square matrix, the nearest orthogonal one whose determinant is +1.
  absl::StatusOr<Result> NearestRotation(const Tensor& tensor, const CallOptions& call = {});
  Future NearestRotationAsync(const Tensor& tensor, const CallOptions& call = {});

  // Remembers its answers.
  absl::StatusOr<Schedule> GetSchedule(const ScheduleQuery& query, const CallOptions& call = {});

  absl::StatusOr<ServerInfo> GetServerInfo(const CallOptions& call = {});

 private:
  class State;
  explicit Client(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace cans
