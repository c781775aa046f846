// The numbers and names that the Python package needs too. `./run stubs` copies them there, so each
// must be one literal, on one line.
#pragma once

#include <cstddef>
#include <cstdint>

namespace cans {

// The engine.
inline constexpr int kMaxSteps = 64;
inline constexpr double kMinDeltaInF16 = 3e-3;
inline constexpr int kMaxDegreeInF16 = 5;
// The factor of √n + 4 in the default tolerance, which counts roundoffs.
inline constexpr int kRoundoffsInF32 = 16;
inline constexpr int kRoundoffsInF64 = 64;
// The steps are linear up to the interval's lower end over the first, or else up to the second.
inline constexpr double kLinearBelow = 8;
inline constexpr double kLeastLinear = 1.5e-5;
inline constexpr uint32_t kScrambler = 0x9e3779b9;  // Mixes the hashes for stochastic rounding.

// Matrices in 8 bits.
inline constexpr int64_t kBlockValues = 32;
inline constexpr float kLargestByte = 127;
inline constexpr float kLeastScale = 0x1p-120F;  // So that a subnormal gives 0, flushed or not.

// The wire.
inline constexpr size_t kChunkBytes = 1 << 20;
inline constexpr char kClientIdKey[] = "cans-client-id";
inline constexpr char kClientNameKey[] = "cans-client-name-bin";  // So that any text can travel.
inline constexpr size_t kMaxClientNameBytes = 256;
// Marks an error after which the same job may succeed, in a status or in trailing metadata.
inline constexpr char kRetryableKey[] = "cans-retryable";
// Likewise gives an error's reason, for those that a client acts on.
inline constexpr char kReasonKey[] = "cans-reason";
inline constexpr char kReasonUnknownField[] = "unknown-field";
inline constexpr char kReasonPrecision[] = "precision";
// How a server older than the reasons words those errors.
inline constexpr char kWordsOfUnknownField[] = "does not know";
inline constexpr char kWordsOfPrecision[] = "this device cannot compute in";
// What gRPC itself answers when the server has no thread left to refuse with.
inline constexpr char kWordsOfNoThread[] = "Server Threadpool Exhausted";

// The clients.
inline constexpr int kMaxClientStreams = 64;
inline constexpr int kDefaultPort = 443;  // gRPC's, for a target that has a scheme.
// Longer than the five seconds after which gRPC reads the sockets of an idle client.
inline constexpr int kSilenceMs = 7000;
inline constexpr int kFirstPauseMs = 10;  // Before an attempt. It doubles each time.
inline constexpr int kLongestPauseMs = 1000;
inline constexpr int kMinResolveMs = 2000;  // Between two look-ups of a name.
inline constexpr char kNeverProxied[] = "localhost,127.0.0.0/8,::1";
inline constexpr char kProxyVariables[] = "grpc_proxy,https_proxy,http_proxy";
inline constexpr char kNoProxyVariables[] = "no_grpc_proxy,no_proxy,NO_PROXY";
inline constexpr char kCureOfDeadProxy[] = "check that proxy, or add the server to no_proxy";
inline constexpr char kCureOfBodyLimit[] = "lift its limit (in nginx: client_max_body_size 0)";

}  // namespace cans
