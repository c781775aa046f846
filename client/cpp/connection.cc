#include "client/cpp/connection.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include <set>

#include "absl/time/clock.h"
#include "client/cpp/backoff.h"
#include "client/cpp/target.h"
#include "proto/frame.h"
#include "proto/grpc_runtime.h"
#include "proto/text_file.h"

namespace cans::client {
namespace {

constexpr int kMaxStreams = 64;
// What gRPC itself answers when the server has no thread left to refuse with.
constexpr char kThreadsExhausted[] = "Server Threadpool Exhausted";

absl::StatusOr<std::shared_ptr<grpc::ChannelCredentials>> Credentials(
    const std::optional<TlsOptions>& tls) {
  if (!tls) return grpc::InsecureChannelCredentials();
  if (tls->cert_file.empty() != tls->key_file.empty())
    return Invalid("mutual TLS needs both a certificate and its key");
  grpc::SslCredentialsOptions ssl;
  for (const auto& [path, pem] : {std::pair{&tls->ca_file, &ssl.pem_root_certs},
                                  {&tls->cert_file, &ssl.pem_cert_chain},
                                  {&tls->key_file, &ssl.pem_private_key}}) {
    if (path->empty()) continue;
    CANS_ASSIGN_OR_RETURN(*pem, ReadTextFile(*path));
    if (pem->find("-----BEGIN") == std::string::npos) return Invalid(*path, " is not a PEM file");
  }
  return grpc::SslCredentials(ssl);
}

grpc::ChannelArguments Arguments(const Target& target, const std::optional<TlsOptions>& tls) {
  grpc::ChannelArguments arguments;
  arguments.SetServiceConfigJSON(
      R"({"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}})");
  arguments.SetInt(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);  // Each client has its own connections.
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, 2000);
  // Pings find a server that has vanished without closing its socket.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 20'000);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, static_cast<int>(wire::kChunkBytes));
  const std::string& name = tls && !tls->server_name.empty() ? tls->server_name : target.authority;
  if (tls && !name.empty()) arguments.SetSslTargetNameOverride(name);
  return arguments;
}

}  // namespace

absl::StatusOr<std::unique_ptr<Connection>> Connection::Open(
    const ClientOptions& options, std::shared_ptr<grpc::Channel> channel) {
  if (!IsPrintable(options.token)) return Invalid("a token must be printable ASCII without spaces");
  if (options.streams < 0 || options.streams > kMaxStreams) {
    return Invalid(options.streams, " streams is outside the range 0 to ", kMaxStreams);
  }
  wire::KeepGrpcRunning();
  std::unique_ptr<Connection> connection(new Connection);
  connection->options_ = options;
  if (channel == nullptr) {
    CANS_ASSIGN_OR_RETURN(const Target target, ResolveTarget(options.target));
    CANS_ASSIGN_OR_RETURN(const auto credentials, Credentials(options.tls));
    channel = grpc::CreateCustomChannel(target.uri, credentials, Arguments(target, options.tls));
    connection->owns_channel_ = true;
    connection->replicas_ = target.replicas;
  } else {
    connection->options_.target = "the server";
  }
  connection->streams_ =
      options.streams > 0 ? options.streams : std::min(connection->replicas_, kMaxStreams);
  connection->stub_ = v1::Orthogonalizer::NewStub(channel);
  connection->channel_ = std::move(channel);
  std::random_device random;
  connection->client_id_ = absl::StrCat(absl::Hex(random()), absl::Hex(random()));
  return connection;
}

void Connection::Prepare(grpc::ClientContext& context) const {
  context.AddMetadata(wire::kClientIdKey, client_id_);
  if (!options_.token.empty()) context.AddMetadata("authorization", "Bearer " + options_.token);
}

absl::Status Connection::StatusOf(const grpc::Status& status,
                                  const grpc::ClientContext& context) const {
  if (status.ok()) return absl::OkStatus();
  // We never cancel a call that is still wanted, so a cancellation is a server that stopped.
  if (status.error_code() == grpc::UNAVAILABLE || status.error_code() == grpc::CANCELLED) {
    return absl::UnavailableError(
        absl::StrCat(options_.target, " is unavailable: ", status.error_message()));
  }
  const absl::Status result(static_cast<absl::StatusCode>(status.error_code()),
                            status.error_message());
  const bool full = status.error_code() == grpc::RESOURCE_EXHAUSTED &&
                    (context.GetServerTrailingMetadata().contains(kRetryableKey) ||
                     status.error_message() == kThreadsExhausted);
  return full ? Retryable(result) : result;
}

absl::Status Connection::Call(
    absl::Duration timeout,
    absl::FunctionRef<grpc::Status(Stub&, grpc::ClientContext*)> attempt) const {
  const absl::Time deadline = absl::Now() + timeout;
  Backoff backoff(options_.retry_for, deadline);
  while (true) {
    grpc::ClientContext context;
    Prepare(context);
    if (deadline != absl::InfiniteFuture()) context.set_deadline(absl::ToChronoTime(deadline));
    absl::Status status = StatusOf(attempt(*stub_, &context), context);
    const std::optional<absl::Time> next = backoff.Next(status, absl::Now());
    if (!next) return status;
    if (!Reconnect(*next)) absl::SleepFor(*next - absl::Now());
  }
}

bool Connection::Reconnect(absl::Time deadline) const {
  if (!owns_channel_ || channel_->GetState(true) != GRPC_CHANNEL_TRANSIENT_FAILURE) return false;
  channel_->WaitForConnected(absl::ToChronoTime(deadline));
  return true;
}

void Connection::AwaitReplicas() {
  if (replicas_ == 1) return;
  std::call_once(awaited_, [&] {
    const absl::Time deadline = absl::Now() + absl::Milliseconds(300);
    std::set<std::string> seen;
    while (std::ssize(seen) < replicas_ && absl::Now() < deadline) {
      grpc::ClientContext context;
      Prepare(context);
      context.set_deadline(absl::ToChronoTime(deadline));
      v1::GetServerInfoResponse info;
      if (!stub_->GetServerInfo(&context, {}, &info).ok() || !seen.insert(context.peer()).second) {
        absl::SleepFor(absl::Milliseconds(5));
      }
    }
  });
}

}  // namespace cans::client
