#include "client/cpp/connection.h"

#include <grpcpp/create_channel.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <set>

#include "absl/time/clock.h"
#include "client/cpp/backoff.h"
#include "client/cpp/endings.h"
#include "core/base/status.h"
#include "proto/grpc_runtime.h"
#include "proto/grpc_versions.h"

namespace cans::client {
namespace {

constexpr int kSlowLinkMs = 300'000;
constexpr absl::Duration kPoll = absl::Milliseconds(5);

grpc::ChannelArguments Arguments(const Target& target, const std::optional<TlsOptions>& tls,
                                 bool slow_link) {
  grpc::ChannelArguments arguments;
  arguments.SetServiceConfigJSON(
      R"({"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}})");
  arguments.SetInt(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);  // Each client has its own connections.
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, kLongestPauseMs);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, kMinResolveMs);
  // Pings find a server that has frozen, or vanished without closing its socket. A frozen one still
  // accepts connections, which the last setting gives up on.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kSilenceMs);
  wire::SetPingTimeout(arguments, slow_link ? kSlowLinkMs : kSilenceMs);
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kSilenceMs);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  if (target.direct) arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  if (tls && !tls->server_name.empty()) arguments.SetSslTargetNameOverride(tls->server_name);
  return arguments;
}

std::string HostAndProcess() {
  utsname system = {};
  uname(&system);
  return absl::StrCat(system.nodename, "[", getpid(), "]");
}

}  // namespace

absl::StatusOr<std::unique_ptr<Connection>> Connection::Open(
    const ClientOptions& options, const std::shared_ptr<grpc::Channel>& channel) {
  if (options.streams < 0 || options.streams > kMaxClientStreams) {
    return Invalid(options.streams, " streams is outside the range 0 to ", kMaxClientStreams);
  }
  wire::KeepGrpcRunning();
  if (options.name.size() > kMaxClientNameBytes) {
    return Invalid("the client's name has ", options.name.size(), " bytes, and may have ",
                   kMaxClientNameBytes);
  }
  ClientOptions own = options;
  if (own.name.empty()) own.name = HostAndProcess();
  std::vector<Target> targets;
  if (channel == nullptr) {
    CANS_ASSIGN_OR_RETURN(targets, ResolveTargets(options.target));
  } else {
    own.target = "the server";
    own.tls.reset();
  }
  CANS_ASSIGN_OR_RETURN(const Credentials credentials, Credentials::Read(own));
  if (!credentials.token.empty() && !own.tls && !own.insecure &&
      !std::ranges::all_of(targets, &Target::local)) {
    return Invalid("the token would go to ", own.target,
                   " without TLS, where the network can read it; use TLS, or allow that with "
                   "insecure (--insecure, CANS_INSECURE=1)");
  }
  std::unique_ptr<Connection> connection = To(own, targets, credentials);
  if (channel != nullptr) {
    const Route route{channel, v1::Orthogonalizer::NewStub(channel)};
    connection->routes_ = std::make_shared<Routes>(1, route);
  }
  const int replicas = static_cast<int>(connection->replicas_);
  connection->streams_ =
      options.streams > 0 ? options.streams : std::min(replicas, kMaxClientStreams);
  for (int i = replicas; i < connection->streams_ && channel == nullptr; i += replicas) {
    connection->others_.push_back(To(own, targets, credentials));
    connection->others_.back()->client_id_ = connection->client_id_;
  }
  return connection;
}

std::unique_ptr<Connection> Connection::To(const ClientOptions& options,
                                           const std::vector<Target>& targets,
                                           const Credentials& credentials) {
  std::unique_ptr<Connection> connection(new Connection);
  connection->options_ = options;
  connection->targets_ = targets;
  connection->credentials_ = std::make_shared<Credentials>(credentials);
  connection->routes_ = connection->OpenRoutes(credentials);
  connection->replicas_ = std::max<size_t>(1, connection->routes_->size());
  std::random_device random;
  connection->turn_ = random();  // So that many clients do not all begin with one replica.
  connection->client_id_ = absl::StrCat(absl::Hex(random()), absl::Hex(random()));
  return connection;
}

std::shared_ptr<const Connection::Routes> Connection::OpenRoutes(
    const Credentials& credentials) const {
  auto routes = std::make_shared<Routes>();
  for (const Target& target : targets_) {
    const auto channel = grpc::CreateCustomChannel(target.uri, credentials.ForChannels(options_),
                                                   Arguments(target, options_.tls, slow_link_));
    routes->insert(routes->end(), target.replicas, {channel, v1::Orthogonalizer::NewStub(channel)});
  }
  return routes;
}

std::shared_ptr<const Connection::Routes> Connection::routes() const {
  const std::lock_guard lock(mutex_);
  return routes_;
}

std::shared_ptr<const Credentials> Connection::Prepare(grpc::ClientContext& context) const {
  const std::lock_guard lock(mutex_);
  context.AddMetadata(kClientIdKey, client_id_);
  context.AddMetadata(kClientNameKey, options_.name);
  if (!credentials_->token.empty())
    context.AddMetadata("authorization", "Bearer " + credentials_->token);
  return credentials_;
}

absl::Status Connection::StatusOf(const grpc::Status& status, const grpc::ClientContext& context,
                                  const Credentials& shown) const {
  const auto proxied =
      std::ranges::find_if(targets_, [](auto& each) { return !each.proxy.empty(); });
  absl::Status result =
      MeaningOf(status, context, options_.target, proxied == targets_.end() ? "" : proxied->proxy);
  if (result.ok()) NoteSuccess();
  if (wire::SaysPingWasUnanswered(status.error_message())) AllowForASlowLink();
  // A proxy may refuse a certificate with HTTP's 400, which is INTERNAL.
  const bool for_its_token = absl::IsUnauthenticated(result);
  if (!for_its_token && !absl::IsUnavailable(result) && !absl::IsInternal(result)) return result;
  const std::lock_guard lock(mutex_);
  const Credentials fresh =
      for_its_token ? credentials_->WithNewToken(options_) : credentials_->WithNewPems(options_);
  if (fresh != *credentials_) {
    credentials_ = std::make_shared<Credentials>(fresh);
    if (!for_its_token) routes_ = OpenRoutes(fresh);
  }
  return fresh == shown ? result : Retryable(result);
}

// On a slow link a ping waits behind the data, and gRPC does not count progress as life. A frozen
// server greets no new connection. So if pings end two attempts in a row, they get more time.
void Connection::AllowForASlowLink() const {
  const int64_t now = absl::ToUnixSeconds(absl::Now());
  int64_t since = 0;
  // Calls that shared a connection fail together.
  if (silent_since_.compare_exchange_strong(since, now) || now - since < kSilenceMs / 1000) return;
  const std::lock_guard lock(mutex_);
  if (!std::exchange(slow_link_, true)) routes_ = OpenRoutes(*credentials_);
}

absl::Status Connection::Call(
    absl::Duration timeout,
    absl::FunctionRef<grpc::Status(Stub&, grpc::ClientContext*)> attempt) const {
  const absl::Time deadline = absl::Now() + timeout;
  Backoff backoff(options_.retry_for, deadline);
  if (replicas_ > 1) Reconnect(std::min(deadline, absl::Now() + absl::Seconds(1)));
  while (true) {
    grpc::ClientContext context;
    const auto shown = Prepare(context);
    if (deadline != absl::InfiniteFuture()) context.set_deadline(absl::ToChronoTime(deadline));
    absl::Status status = StatusOf(attempt(*NextRoute().stub, &context), context, *shown);
    const std::optional<absl::Time> next = backoff.Next(status, absl::Now());
    if (!next) return status;
    if (!Reconnect(*next)) absl::SleepFor(*next - absl::Now());
  }
}

bool Connection::Reconnect(absl::Time deadline) const {
  // An in-process channel has no state to ask for.
  if (targets_.empty() || AnyIn(GRPC_CHANNEL_READY)) return false;
  if (replicas_ == 1 && !AnyIn(GRPC_CHANNEL_TRANSIENT_FAILURE)) return false;
  for (size_t i = 0; absl::Now() < deadline && !AnyIn(GRPC_CHANNEL_READY); ++i) {
    const absl::Time until = replicas_ == 1 ? deadline : std::min(deadline, absl::Now() + kPoll);
    (*routes())[i % replicas_].channel->WaitForConnected(absl::ToChronoTime(until));
  }
  return true;
}

void Connection::AwaitReplicas() {
  if (replicas_ == 1) return;
  std::call_once(awaited_, [&] {
    const absl::Time deadline = absl::Now() + absl::Milliseconds(300);
    std::set<std::pair<const Stub*, std::string>> seen;
    for (size_t i = 0; seen.size() < replicas_ && absl::Now() < deadline; ++i) {
      const Route route = (*routes())[i % replicas_];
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

Connection::Route Connection::NextRoute() const {
  const std::shared_ptr<const Routes> all = routes();
  if (replicas_ == 1) return all->front();
  for (size_t i = 0; i < replicas_; ++i) {
    const Route& route = (*all)[turn_++ % replicas_];
    if (route.channel->GetState(true) == GRPC_CHANNEL_READY) return route;
  }
  return (*all)[turn_++ % replicas_];
}

bool Connection::AnyIn(grpc_connectivity_state state) const {
  return std::ranges::count(*routes(), state,
                            [](const Route& route) { return route.channel->GetState(true); }) > 0;
}

}  // namespace cans::client
