#include "server/server.h"

#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <climits>

#include "absl/strings/numbers.h"
#include "absl/time/clock.h"
#include "core/backend/cpu/isa.h"
#include "proto/frame.h"
#include "proto/grpc_runtime.h"
#include "server/health.pb.h"
#include "server/log.h"
#include "server/service.h"
#include "server/sockets.h"

namespace cans::server {
namespace {

constexpr char kServiceName[] = "cans.v1.Orthogonalizer";
constexpr int kSpareThreads = 64;  // Beyond max_streams, for lookups and refusals.

bool IsUnix(const std::string& address) { return address.starts_with("unix"); }

absl::Status CheckHostAndPort(const std::string& address) {
  const size_t colon = address.rfind(':');
  uint32_t port = 0;
  if (colon != std::string::npos && colon > 0 &&
      absl::SimpleAtoi(address.substr(colon + 1), &port) && port <= 65535) {
    return absl::OkStatus();
  }
  return Invalid("address \"", address, "\" is not HOST:PORT");
}

// All that can be told from the options and their files, without opening a device or a port.
absl::StatusOr<std::unique_ptr<Security>> Validate(const Options& options) {
  if (!options.listen.empty() && !IsUnix(options.listen))
    CANS_RETURN_IF_ERROR(CheckHostAndPort(options.listen));
  if (!options.health_listen.empty()) CANS_RETURN_IF_ERROR(CheckHostAndPort(options.health_listen));
  if (options.metrics_listen != "off")
    CANS_RETURN_IF_ERROR(CheckHostAndPort(options.metrics_listen));
  CANS_RETURN_IF_ERROR(cpu::FindKernels(options.cpu_isa).status());
  wire::KeepGrpcRunning();
  CANS_ASSIGN_OR_RETURN(std::unique_ptr<Security> security, Security::Load(options));
  if (const auto expiry = security->CertificateExpiry(); expiry && *expiry < absl::Now()) {
    Log(Level::kError, "the certificate has expired, and clients will refuse it",
        {{"file", options.tls_cert}, {"expiry", absl::FormatTime(*expiry, absl::UTCTimeZone())}});
  }
  if (security->IsOpenToANetwork()) {
    Log(Level::kWarning,
        "any client that can reach this address is served; give --token-file or --tls-client-ca",
        {{"address", options.listen}});
  }
  return security;
}

absl::Status CannotListen(const std::string& address, const char* flag) {
  return absl::UnavailableError(absl::StrCat(
      "cannot listen on ", address, ": it is in use, or is not this machine's; change ", flag));
}

std::string WithPort(const std::string& address, int port) {
  return IsUnix(address) ? address : absl::StrCat(address.substr(0, address.rfind(':')), ":", port);
}

void Configure(const Options& options, grpc::ResourceQuota& quota, grpc::ServerBuilder& builder) {
  builder.SetMaxReceiveMessageSize(wire::kMaxMessageBytes);
  builder.SetResourceQuota(quota.SetMaxThreads(options.max_streams + kSpareThreads));
  // Otherwise gRPC ends and starts a thread for nearly every call of a burst.
  builder.SetSyncServerOption(grpc::ServerBuilder::MAX_POLLERS, options.max_streams);
  // Otherwise a second server would silently share the port.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  // A small compressed message could expand without bound.
  builder.SetCompressionAlgorithmSupportStatus(GRPC_COMPRESS_GZIP, false);
  builder.SetCompressionAlgorithmSupportStatus(GRPC_COMPRESS_DEFLATE, false);
  // Windows and frames have no setting here, since gRPC's probe of the link would override it.
  // Pings find dead peers, in both directions.
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, 60'000);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
  // Clients look DNS up again only when a connection closes. Calls in progress go on.
  if (options.max_connection_age > absl::ZeroDuration() && !options.listen.empty()) {
    const int64_t age =
        std::min<int64_t>(absl::ToInt64Milliseconds(options.max_connection_age), INT_MAX);
    builder.AddChannelArgument(GRPC_ARG_MAX_CONNECTION_AGE_MS, static_cast<int>(age));
  }
}

}  // namespace

absl::Status Server::Check(const Options& options) { return Validate(options).status(); }

Server::Server() = default;

absl::StatusOr<std::unique_ptr<Server>> Server::Start(
    const Options& options, std::function<void(const absl::Status&)> device_lost) {
  CANS_ASSIGN_OR_RETURN(std::unique_ptr<Security> security, Validate(options));
  auto buffers = std::make_shared<BufferPool>(options.memory_budget);
  CANS_ASSIGN_OR_RETURN(Devices devices, OpenDevices(options, buffers));

  std::unique_ptr<Server> server(new Server);
  server->pipeline_ = std::make_unique<Pipeline>(
      options, std::move(buffers), std::move(devices),
      [self = server.get(), device_lost = std::move(device_lost)](const absl::Status& cause) {
        self->StopAdmitting();
        if (device_lost) device_lost(cause);
      });
  server->budget_ = &server->pipeline_->budget();
  server->security_ = std::move(security);
  server->pipeline_->metrics().SetCertificateExpiry(server->security_->CertificateExpiry());
  server->service_ = MakeService(*server->pipeline_, *server->security_);
  CANS_RETURN_IF_ERROR(server->Listen(options));
  if (!options.health_listen.empty())
    CANS_RETURN_IF_ERROR(server->ListenForProbes(options.health_listen));
  std::string metrics_address;
  if (options.metrics_listen != "off") {
    CANS_ASSIGN_OR_RETURN(const int port,
                          server->pipeline_->metrics().Serve(options.metrics_listen));
    metrics_address = WithPort(options.metrics_listen, port);
  }
  const ServerInfo info = server->pipeline_->Info();
  Log(Level::kInfo, "serving",
      {{"address", server->address_},
       {"metrics", metrics_address},
       {"health", server->health_address_},
       {"protections", server->Protections()},
       {"backend", info.backend},
       {"devices", absl::StrJoin(info.devices, "; ")},
       {"version", info.version}});
  return server;
}

Server::~Server() {
  if (grpc_ == nullptr) return;
  StopAdmitting();
  // Idle streams and health watches never end by themselves. The workers must still be running.
  const absl::Time cancel_at = absl::Now() + absl::Milliseconds(address_.empty() ? 0 : 250);
  if (cutter_ != nullptr) {
    cutting_ = pipeline_->watchdog().Watch([this, cancel_at] {
      if (absl::Now() > cancel_at) cutter_->CutBlocked();
    });
  }
  grpc_->Shutdown(absl::ToChronoTime(cancel_at));
  cutting_ = nullptr;
  if (health_ != nullptr) health_->Shutdown(absl::ToChronoTime(absl::Now()));
  pipeline_ = nullptr;
}

std::shared_ptr<grpc::Channel> Server::InProcessChannel() {
  return grpc_->InProcessChannel(grpc::ChannelArguments());
}

std::string Server::Protections() const { return security_->Describe(); }

void Server::Reload() {
  const absl::Status status = security_->Reload();
  pipeline_->metrics().SetCertificateExpiry(security_->CertificateExpiry());
  pipeline_->metrics().CountReload(status.ok());
  if (status.ok()) return Log(Level::kInfo, "reloaded the certificate and tokens");
  Log(Level::kError, "keeping the old certificate and tokens",
      {{"cause", std::string(status.message())}});
}

bool Server::Drain() {
  StopAdmitting();
  return budget_->AwaitIdle(absl::Now() + pipeline_->options().shutdown_timeout);
}

absl::Status Server::Listen(const Options& options) {
  grpc::EnableDefaultHealthCheckService(true);
  // Or else the linker drops these two.
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();
  grpc::health::v1::HealthCheckRequest::descriptor();

  grpc::ServerBuilder builder;
  Configure(options, pipeline_->quota(), builder);
  builder.RegisterService(service_.get());
  int port = 0;
  if (!options.listen.empty())
    builder.AddListeningPort(options.listen, security_->credentials(), &port);
  if (!SocketIsInUse(options.listen)) grpc_ = builder.BuildAndStart();
  if (grpc_ == nullptr) return CannotListen(options.listen, "--listen");
  if (!options.listen.empty()) {
    address_ = WithPort(options.listen, port);
    cutter_ = std::make_unique<StallCutter>(address_, options.stall_timeout);
    cutting_ = pipeline_->watchdog().Watch([this] { cutter_->Check(absl::Now()); });
  }
  grpc_->GetHealthCheckService()->SetServingStatus(kServiceName, true);
  return absl::OkStatus();
}

absl::Status Server::ListenForProbes(const std::string& address) {
  grpc::ServerBuilder builder;
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.SetMaxReceiveMessageSize(1024).SetResourceQuota(grpc::ResourceQuota().SetMaxThreads(4));
  int port = 0;
  health_ =
      builder.AddListeningPort(address, grpc::InsecureServerCredentials(), &port).BuildAndStart();
  if (health_ == nullptr) return CannotListen(address, "--health-listen");
  health_address_ = WithPort(address, port);
  return absl::OkStatus();
}

void Server::StopAdmitting() {
  if (health_ != nullptr) health_->GetHealthCheckService()->Shutdown();
  grpc_->GetHealthCheckService()->Shutdown();
  budget_->Close();
}

}  // namespace cans::server
