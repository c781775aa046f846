#include "server/flags.h"

#include <CLI/CLI.hpp>

#include "absl/strings/str_replace.h"
#include "proto/text_file.h"
#include "server/duration_flag.h"

namespace cans::server {
namespace {

constexpr int kUsageError = 2;

// TOML, as CLI11 reads it, but also with a byte-order mark, and with underscores for dashes.
class ConfigReader final : public CLI::ConfigTOML {
 public:
  std::vector<CLI::ConfigItem> from_config(std::istream& input) const override {
    if (input.peek() == 0xEF) input.ignore(3);
    if (input.peek() >= 0xFE || input.peek() == 0)
      throw CLI::FileError("the config file is not UTF-8 text");
    std::vector<CLI::ConfigItem> items = CLI::ConfigTOML::from_config(input);
    for (CLI::ConfigItem& item : items) std::ranges::replace(item.name, '_', '-');
    return items;
  }
};

void AddSize(CLI::App& app, const std::string& name, size_t& value, const std::string& help) {
  app.add_option(name, value, help)
      ->transform(CLI::AsSizeValue(true).description(""))
      ->transform(
          [](const std::string& text) {  // Runs first. CLI11 would wrap a negative size around.
            if (text.find('-') != std::string::npos)
              throw CLI::ValidationError(text + " is negative");
            return text;
          })
      ->type_name("SIZE")
      ->default_str("");
}

void Declare(CLI::App& app, Flags& flags) {
  Options& o = flags.options;
  app.add_option("--listen", o.listen, "HOST:PORT or unix:PATH");
  app.add_option("--metrics-listen", o.metrics_listen, "HOST:PORT for Prometheus, or off");
  app.add_option("--health-listen", o.health_listen,
                 "HOST:PORT for gRPC health checks alone, without TLS");
  app.add_option("--backend", o.backend, "auto falls back to the CPU")
      ->check(CLI::IsMember({"auto", "cpu", "cuda"}));
  app.add_option("--threads", o.threads, "CPU threads; 0 is all cores")->check(CLI::Range(0, 1024));
  app.add_option("--cpu-isa", o.cpu_isa, "auto, avx512-bf16, avx512, avx2 or portable");
  app.add_option("--devices", o.devices, "GPUs, such as 0,1 (default: all)")
      ->delimiter(',')
      ->default_str("")
      ->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
  AddSize(app, "--device-memory", o.device_memory,
          "Each GPU's pool (default: 80% of what is free)");
  app.add_option("--cuda-plugin", o.cuda_plugin,
                 "Path of libcans_cuda.so (default: the installed one)");
  AddSize(app, "--memory-budget", o.memory_budget,
          "For uploads, queues, workspace and unread results (default: 8GiB)");
  AddSize(app, "--max-batch-bytes", o.max_batch_bytes,
          "Input in one batch (default: 1MiB a CPU thread, 64MiB on a GPU)");
  AddDuration(app, "--max-batch-delay", o.max_batch_delay, "How long a job may wait for company");
  app.add_option("--max-streams", o.max_streams, "Streams and unary jobs at once")
      ->check(CLI::Range(1, 65536));
  AddDuration(app, "--admission-timeout", o.admission_timeout, "How long a job waits for memory");
  AddDuration(app, "--stall-timeout", o.stall_timeout,
              "How long an upload or a reader may make no progress");
  AddDuration(app, "--shutdown-timeout", o.shutdown_timeout,
              "How long SIGTERM waits for accepted jobs");
  AddDuration(app, "--max-connection-age", o.max_connection_age,
              "When clients reconnect and look up DNS again; 0 is never");
  app.add_option("--tls-cert", o.tls_cert, "The server's PEM certificate chain");
  app.add_option("--tls-key", o.tls_key, "Its PEM private key");
  app.add_option("--tls-client-ca", o.tls_client_ca,
                 "Require client certificates from this PEM authority");
  app.add_option("--token-file", o.token_file,
                 "Require one of these bearer tokens, one on each line");
  app.add_flag("--insecure", o.insecure, "Allow listening beyond loopback without TLS");
  static const std::vector<std::string> kLevels = {"debug", "info", "warning", "error"};
  app.add_option_function<std::string>(
         "--log-level",
         [&](const std::string& name) {
           flags.log_level = static_cast<Level>(std::ranges::find(kLevels, name) - kLevels.begin());
         },
         "debug logs every job")
      ->check(CLI::IsMember(kLevels))
      ->default_str("info");
  app.add_option_function<std::string>(
         "--log-format", [&](const std::string& name) { flags.json_logs = name == "json"; },
         "Of the log on standard error")
      ->check(CLI::IsMember({"text", "json"}))
      ->default_str("text");
  app.add_flag("--exit-with-parent", flags.exit_with_parent,
               "Shut down when the process that started it ends");
  app.add_flag("--self-test", flags.self_test, "Check each device, print its throughput, and exit");
}

// Passed as arguments, because CLI11 would let a config file override the environment.
std::vector<std::string> FromEnvironment(const CLI::App& app,
                                         const std::vector<std::string>& given) {
  std::vector<std::string> arguments;
  for (const CLI::Option* option : app.get_options()) {
    const std::string flag = option->get_name();
    const std::string variable =
        "CANSD_" + absl::AsciiStrToUpper(absl::StrReplaceAll(flag.substr(2), {{"-", "_"}}));
    const char* value = std::getenv(variable.c_str());
    const bool overridden = std::ranges::any_of(given, [&](const std::string& argument) {
      return argument == flag || argument.starts_with(flag + "=");
    });
    if (value == nullptr || *value == '\0' || overridden || flag == "--help" || flag == "--version")
      continue;
    arguments.push_back(flag + "=" + value);
  }
  return arguments;
}

}  // namespace

std::variant<Flags, int> ParseFlags(int argc, char** argv) {
  Flags flags;
  CLI::App app("Serves matrix orthogonalization over gRPC.", "cansd");
  app.footer(
      "Each flag is also an environment variable, such as CANSD_MEMORY_BUDGET, and a key in the\n"
      "config file, such as memory-budget. Flags override the environment, which overrides the "
      "file.");
  app.set_version_flag("--version", "cansd " CANS_VERSION);
  app.set_config("--config", "", "A TOML file of flags");
  app.config_formatter(std::make_shared<ConfigReader>())
      ->allow_config_extras(CLI::config_extras_mode::error);
  app.option_defaults()->always_capture_default()->multi_option_policy(
      CLI::MultiOptionPolicy::TakeLast);
  Declare(app, flags);

  std::vector<std::string> arguments(argv + 1, argv + argc);
  std::ranges::move(FromEnvironment(app, arguments), std::back_inserter(arguments));
  std::ranges::reverse(arguments);
  try {
    app.parse(arguments);
    if (flags.options.listen.empty()) throw CLI::ValidationError("--listen", "needs an address");
    if (flags.options.memory_budget < size_t{1} << 20)
      throw CLI::ValidationError("--memory-budget", "needs at least 1MiB");
    if (flags.options.stall_timeout == absl::ZeroDuration())
      throw CLI::ValidationError("--stall-timeout", "must be above 0");
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : kUsageError;
  }
  return flags;
}

}  // namespace cans::server
