// cansd. Exit status: 0 after a signal, 1 if it cannot start or loses a device, 2 for bad settings.

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <csignal>
#include <cstdio>

#include "core/base/status.h"
#include "core/base/system.h"
#include "core/polar/throughput.h"
#include "server/devices.h"
#include "server/server.h"
#include "server/settings/config_file.h"
#include "server/settings/environment.h"
#include "server/settings/flags.h"
#include "server/supervisor.h"

namespace cans::server {
namespace {

sigset_t OurSignals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int each : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&signals, each);
  return signals;
}

void HoldSignals(int how) {
  const sigset_t signals = OurSignals();
  sigprocmask(how, &signals, nullptr);
}

// The loader calls this before any library's constructor, and those take a tenth of a second. From
// here on, a signal waits for the loop in Serve, on every thread.
[[gnu::used, gnu::section(".preinit_array")]] constexpr void (*kFirstOfAll)() = [] {
  HoldSignals(SIG_BLOCK);
};

absl::Status PrintSelfTest(const Options& options) {
  CANS_ASSIGN_OR_RETURN(const Devices devices,
                        OpenDevices(options, std::make_shared<BufferPool>(options.memory_budget)));
  for (const auto& device : devices) {
    std::printf("%s (%s): passed\n", device->info().name.c_str(),
                device->info().description.c_str());
    CANS_ASSIGN_OR_RETURN(const std::vector<Throughput> results, MeasureThroughput(*device));
    for (const Throughput& result : results) {
      std::printf("  %-4s %10.1f GFLOP/s at %ld x %ld\n", Name(result.precision), result.gflops,
                  result.side, result.side);
    }
  }
  return absl::OkStatus();
}

absl::Status PrintSettings(const Settings& settings) {
  CANS_RETURN_IF_ERROR(Server::Check(settings.options));
  std::fputs(WriteConfig(settings).c_str(), stdout);
  return absl::OkStatus();
}

absl::Status Serve(const Settings& settings) {
  const pid_t parent = getppid();
  std::signal(SIGPIPE, SIG_IGN);

  std::atomic<bool> lost = false;
  const auto device_lost = [&](const absl::Status& cause) {
    if (lost.exchange(true)) return;
    Log(Level::kError, "a device is lost", {{"cause", std::string(cause.message())}});
    kill(getpid(), SIGTERM);
  };
  CANS_ASSIGN_OR_RETURN(const std::unique_ptr<Server> server,
                        Server::Start(settings.options, device_lost));
  Log(Level::kInfo, "settings", ShowAll(settings));
  const std::string ready =
      absl::StrCat("READY=1\nSTATUS=Serving ", server->address(), " with ", server->Protections());
  NotifySupervisor(ready);
  const timespec poll = {.tv_nsec = 250'000'000};
  while (!(settings.exit_with_parent && getppid() != parent)) {
    const int signal = system::TakeSignal(OurSignals(), poll);
    if (signal == SIGHUP) {
      const auto now = std::chrono::steady_clock::now().time_since_epoch();
      NotifySupervisor(
          absl::StrCat("RELOADING=1\nMONOTONIC_USEC=", now / std::chrono::microseconds(1)));
      server->Reload();
      NotifySupervisor(ready);
    }
    if (signal == SIGTERM || signal == SIGINT) break;
  }
  NotifySupervisor("STOPPING=1\nSTATUS=Finishing the accepted jobs");
  Log(Level::kInfo, "draining");
  if (!server->Drain())
    Log(Level::kWarning, "cancelling the jobs that outlasted --shutdown-timeout");
  return lost ? absl::UnavailableError("a device was lost; the process must be restarted")
              : absl::OkStatus();
}

int Main(const Settings& flags) {
  StartLogging(flags.log_level, flags.json_logs);
  for (const std::string& warning : VariablesOfClients(flags)) Log(Level::kWarning, warning);
  if (flags.check_config || flags.self_test) HoldSignals(SIG_UNBLOCK);
  const absl::Status status = flags.check_config
                                  ? PrintSettings(flags)
                                  : (flags.self_test ? PrintSelfTest(flags.options) : Serve(flags));
  if (status.ok()) return 0;
  Log(Level::kError, "exiting", {{"cause", std::string(status.message())}});
  return absl::IsInvalidArgument(status) ? 2 : 1;
}

}  // namespace
}  // namespace cans::server

int main(int argc, char** argv) {
  const auto parsed = cans::server::ParseFlags(argc, argv);
  const auto* flags = std::get_if<cans::server::Settings>(&parsed);
  return flags != nullptr ? cans::server::Main(*flags) : *std::get_if<int>(&parsed);
}
