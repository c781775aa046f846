// The transport's cost, and its peers: a raw TCP echo and an empty gRPC call, all on loopback.

#include <grpcpp/grpcpp.h>
#include <netinet/in.h>
#include <unistd.h>

#include <cstring>
#include <deque>
#include <thread>

#include "cans/client.h"
#include "cans/v1/orthogonalizer.grpc.pb.h"

namespace {

constexpr size_t kChunk = size_t{1} << 20;

bool SendAll(int socket, const char* data, size_t size) {
  for (ssize_t sent = 0; size > 0; data += sent, size -= sent) {
    sent = write(socket, data, std::min(size, kChunk));
    if (sent <= 0) return false;
  }
  return true;
}

class EmptyService final : public cans::v1::Orthogonalizer::Service {
  grpc::Status GetServerInfo(grpc::ServerContext* /*context*/,
                             const cans::v1::GetServerInfoRequest* /*request*/,
                             cans::v1::GetServerInfoResponse* /*response*/) override {
    return grpc::Status::OK;
  }
};

cans::Client& ClientOf(const char* target) {
  static auto& clients = *new std::map<std::string, cans::Client>;
  if (!clients.contains(target))
    clients.emplace(target, *cans::Client::Connect({.target = target}));
  return clients.at(target);
}

}  // namespace

// Sends `data` `count` times to an echoing thread, and reads each copy back into `back`.
extern "C" bool EchoTcp(const char* data, char* back, size_t size, int count) {
  sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* const generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t length = sizeof(address);
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  const int near = socket(AF_INET, SOCK_STREAM, 0);
  if (bind(listener, generic, length) != 0 || listen(listener, 1) != 0 ||
      getsockname(listener, generic, &length) != 0 || connect(near, generic, length) != 0) {
    return false;
  }
  const int far = accept(listener, nullptr, nullptr);
  std::thread echo([&] {
    std::vector<char> buffer(kChunk);
    for (ssize_t got = 1; got > 0;) {
      got = read(far, buffer.data(), kChunk);
      if (got > 0) SendAll(far, buffer.data(), got);
    }
    shutdown(far, SHUT_WR);
  });
  std::thread sender([&] {
    for (int i = 0; i < count; ++i) SendAll(near, data, size);
    shutdown(near, SHUT_WR);
  });
  size_t total = 0;
  for (ssize_t got = 1; got > 0; total += got)
    got = read(near, back + total % size, size - total % size);
  sender.join();
  echo.join();
  for (const int each : {listener, near, far}) close(each);
  return total == size * count;
}

// Has the server apply x -> x to `count` f32 tensors of [matrices, side, side], four in flight.
extern "C" bool EchoCans(const char* target, std::byte* data, int matrices, int side, int count) {
  const cans::Tensor tensor =
      *cans::Tensor::Share(cans::DType::kF32, {matrices, side, side}, {data, [](std::byte*) {}});
  const cans::OrthogonalizeOptions identity{cans::Custom{{{1}}, cans::Normalization::kNone}};
  std::deque<cans::Client::Future> futures;
  for (int sent = 0; sent < count || !futures.empty(); futures.pop_front()) {
    for (; sent < count && futures.size() < 4; ++sent)
      futures.push_back(ClientOf(target).OrthogonalizeAsync(tensor, identity));
    const absl::StatusOr<cans::Result> result = futures.front().get();
    const bool last = futures.size() == 1;
    if (!result.ok() ||
        (last && std::memcmp(result->tensor.bytes().data(), data, tensor.bytes().size()) != 0))
      return false;
  }
  return true;
}

extern "C" bool LookUpSchedules(const char* target, int count) {
  bool ok = true;
  while (ok && count-- > 0)
    ok = ClientOf(target).GetSchedule({.steps = 5, .delta = 0.1}, {.use_cache = false}).ok();
  return ok;
}

// Starts a bare synchronous gRPC server whose one method does nothing. Returns its port.
extern "C" int ServeEmpty() {
  int port = 0;
  grpc::ServerBuilder builder;
  builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port)
      .RegisterService(new EmptyService);
  return builder.BuildAndStart().release() == nullptr ? 0 : port;
}

extern "C" bool CallEmpty(const char* target, int count) {
  static auto* const stub = cans::v1::Orthogonalizer::NewStub(
                                grpc::CreateChannel(target, grpc::InsecureChannelCredentials()))
                                .release();
  bool ok = true;
  while (ok && count-- > 0) {
    grpc::ClientContext context;
    cans::v1::GetServerInfoResponse response;
    ok = stub->GetServerInfo(&context, {}, &response).ok();
  }
  return ok;
}
