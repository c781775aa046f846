// A running server: what cansd hosts, and what the CLI starts inside its own process.
#pragma once

#include <functional>
#include <memory>

#include "absl/status/statusor.h"
#include "server/options.h"

namespace grpc {
class Channel;
class Server;
class Service;
}  // namespace grpc

namespace cans::server {

class MemoryBudget;
class Pipeline;
class Security;
class StallCutter;

class Server {
 public:
  // What Start would say of the options and their files, without opening a device or a port.
  static absl::Status Check(const Options& options);

  // `device_lost` is called on a worker's thread, once the server has stopped taking jobs.
  static absl::StatusOr<std::unique_ptr<Server>> Start(
      const Options& options, std::function<void(const absl::Status&)> device_lost = {});

  // Cancels what is in progress.
  ~Server();

  // As the options gave it, but with a port of 0 replaced by the real one.
  const std::string& address() const { return address_; }

  std::shared_ptr<grpc::Channel> InProcessChannel();

  // What is in force, such as "TLS, tokens".
  std::string Protections() const;

  // Reads the certificate and tokens again, and logs the outcome. Calls in progress go on.
  void Reload();

  // Reports NOT_SERVING, refuses new jobs, and waits up to the shutdown timeout for accepted ones
  // to be answered. Returns whether they all were.
  bool Drain();

 private:
  Server();

  absl::Status Listen(const Options& options);
  absl::Status ListenForProbes(const std::string& address);
  void StopAdmitting();

  std::unique_ptr<Security> security_;
  std::unique_ptr<Pipeline> pipeline_;
  MemoryBudget* budget_ = nullptr;  // The pipeline's. Valid for as long as its workers run.
  std::shared_ptr<grpc::Service> service_;
  std::unique_ptr<grpc::Server> grpc_;
  std::unique_ptr<grpc::Server> health_;  // May be null.
  std::unique_ptr<StallCutter> cutter_;   // Null without a socket.
  std::shared_ptr<void> cutting_;         // Its place with the watchdog.
  std::string address_;
  std::string health_address_;
};

}  // namespace cans::server
