#include "client/cpp/connection.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include <set>

#include "absl/strings/match.h"
#include "absl/time/clock.h"
#include "client/cpp/backoff.h"
#include "client/cpp/target.h"
#include "proto/frame.h"
#include "proto/grpc_runtime.h"
#include "proto/text_file.h"

namespace cans::client {
namespace {

constexpr int kMaxStreams = 64;
// Longer than the five seconds after which gRPC reads the sockets of an idle client.
constexpr int kSilenceMs = 7000;
constexpr absl::Duration kPoll = absl::Milliseconds(5);
// What gRPC itself answers when the server has no thread left to refuse with.
constexpr char kThreadsExhausted[] = "Server Threadpool Exhausted";
// And what it says of a stream that the server's memory quota has ended.
constexpr char kStreamReset[] = "RST_STREAM";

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
  // Pings find a server that has frozen, or vanished without closing its socket. A frozen one still
  // accepts connections, which the last setting gives up on.
  for (const char* key : {GRPC_ARG_KEEPALIVE_TIME_MS, GRPC_ARG_KEEPALIVE_TIMEOUT_MS,
                          GRPC_ARG_MIN_RECONNECT_BACKOFF_MS}) {
    arguments.SetInt(key, kSilenceMs);
  }
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, static_cast<int>(wire::kChunkBytes));
  if (target.direct) arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  if (tls && !tls->server_name.empty()) arguments.SetSslTargetNameOverride(tls->server_name);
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
    CANS_ASSIGN_OR_RETURN(const std::vector<Target> targets, ResolveTargets(options.target));
    CANS_ASSIGN_OR_RETURN(const auto credentials, Credentials(options.tls));
    for (const Target& target : targets) {
      channel = grpc::CreateCustomChannel(target.uri, credentials, Arguments(target, options.tls));
      connection->routes_.insert(connection->routes_.end(), target.replicas,
                                 {channel, v1::Orthogonalizer::NewStub(channel)});
    }
    connection->owns_channel_ = true;
  } else {
    connection->options_.target = "the server";
    connection->routes_.push_back({channel, v1::Orthogonalizer::NewStub(channel)});
  }
  const int replicas = static_cast<int>(connection->routes_.size());
  connection->streams_ = options.streams > 0 ? options.streams : std::min(replicas, kMaxStreams);
  std::random_device random;
  connection->turn_ = random();  // So that many clients do not all begin with one replica.
  connection->client_id_ = absl::StrCat(absl::Hex(random()), absl::Hex(random()));
  ClientOptions one_round = options;
  one_round.streams = 0;
  for (int i = replicas; i < connection->streams_ && connection->owns_channel_; i += replicas) {
    CANS_ASSIGN_OR_RETURN(connection->others_.emplace_back(), Open(one_round, nullptr));
    connection->others_.back()->client_id_ = connection->client_id_;
  }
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
                     status.error_message() == kThreadsExhausted ||
                     absl::StrContains(status.error_message(), kStreamReset));
  return full ? Retryable(result) : result;
}

absl::Status Connection::Call(
    absl::Duration timeout,
    absl::FunctionRef<grpc::Status(Stub&, grpc::ClientContext*)> attempt) const {
  const absl::Time deadline = absl::Now() + timeout;
  Backoff backoff(options_.retry_for, deadline);
  if (routes_.size() > 1) Reconnect(std::min(deadline, absl::Now() + absl::Seconds(1)));
  while (true) {
    grpc::ClientContext context;
    Prepare(context);
    if (deadline != absl::InfiniteFuture()) context.set_deadline(absl::ToChronoTime(deadline));
    absl::Status status = StatusOf(attempt(*NextRoute().stub, &context), context);
    const std::optional<absl::Time> next = backoff.Next(status, absl::Now());
    if (!next) return status;
    if (!Reconnect(*next)) absl::SleepFor(*next - absl::Now());
  }
}

bool Connection::Reconnect(absl::Time deadline) const {
  if (!owns_channel_ || AnyIn(GRPC_CHANNEL_READY)) return false;
  if (routes_.size() == 1 && !AnyIn(GRPC_CHANNEL_TRANSIENT_FAILURE)) return false;
  for (size_t i = 0; absl::Now() < deadline && !AnyIn(GRPC_CHANNEL_READY); ++i) {
    const absl::Time until =
        routes_.size() == 1 ? deadline : std::min(deadline, absl::Now() + kPoll);
    routes_[i % routes_.size()].channel->WaitForConnected(absl::ToChronoTime(until));
  }
  return true;
}

void Connection::AwaitReplicas() {
  if (routes_.size() == 1) return;
  std::call_once(awaited_, [&] {
    const absl::Time deadline = absl::Now() + absl::Milliseconds(300);
    std::set<std::pair<const Stub*, std::string>> seen;
    for (size_t i = 0; seen.size() < routes_.size() && absl::Now() < deadline; ++i) {
      const Route& route = routes_[i % routes_.size()];
      if (!route.channel->WaitForConnected(absl::ToChronoTime(absl::Now() + kPoll))) continue;
      grpc::ClientContext context;
      Prepare(context);
      context.set_deadline(absl::ToChronoTime(deadline));
      v1::GetServerInfoResponse info;
      if (!route.stub->GetServerInfo(&context, {}, &info).ok() ||
          !seen.emplace(route.stub.get(), context.peer()).second) {
        absl::SleepFor(kPoll);
      }
    }
  });
}

const Connection::Route& Connection::NextRoute() const {
  if (routes_.size() == 1) return routes_.front();
  for (size_t i = 0; i < routes_.size(); ++i) {
    const Route& route = routes_[turn_++ % routes_.size()];
    if (route.channel->GetState(true) == GRPC_CHANNEL_READY) return route;
  }
  return routes_[turn_++ % routes_.size()];
}

bool Connection::AnyIn(grpc_connectivity_state state) const {
  return std::ranges::count(routes_, state,
                            [](const Route& route) { return route.channel->GetState(true); }) > 0;
}

}  // namespace cans::client
