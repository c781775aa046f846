#include "server/settings/flags.h"

#include <CLI/CLI.hpp>

#include "absl/strings/str_join.h"
#include "core/base/machine.h"
#include "proto/text_file.h"
#include "server/settings/config_file.h"
#include "server/settings/environment.h"

namespace cans::server {
namespace {

constexpr int kUsageError = 2;

// The file that a flag names, or else its variable.
absl::Status ReadConfigFile(const std::string& name, const std::optional<std::string>& flag,
                            Settings& settings) {
  const char* variable = std::getenv(VariableOf(name).c_str());
  if (!flag && variable == nullptr) return absl::OkStatus();
  const std::string path = flag ? *flag : variable;
  if (path.empty())
    return Invalid(flag ? "--" + name : VariableOf(name),
                   ": the value is empty; give one, or leave it out");
  CANS_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  return WithContext(path, ReadConfig(text, settings));
}

// The process needs 1.25 × the budget and 128 MiB, and CUDA's libraries 2 GiB more.
size_t DefaultBudget(const Options& options) {
  constexpr size_t kMiB = size_t{1} << 20;
  const size_t memory = AvailableMemory() / kMiB;
  const size_t overhead = std::min<size_t>(options.backend == "cuda" ? 2176 : 128, memory * 3 / 4);
  return std::clamp((memory - overhead) * 4 / 5 * kMiB, kMiB, Options().memory_budget);
}

class CommandLine {
 public:
  CommandLine() {
    app_.footer(
        "Each flag is also an environment variable, such as CANSD_MEMORY_BUDGET, and a key in the\n"
        "config file, such as memory-budget. Flags override the environment, which overrides the "
        "file.");
    app_.set_version_flag("--version", "cansd " CANS_VERSION);
    app_.option_defaults()->multi_option_policy(CLI::MultiOptionPolicy::TakeLast);
    app_.add_option_function<std::string>(
        "--config", [this](const std::string& path) { config_ = path; }, "A TOML file of flags");
    app_.add_option_function<std::string>(
        "--defaults", [this](const std::string& path) { defaults_ = path; },
        "Another, which everything else overrides");
    for (const Setting& setting : AllSettings()) Declare(setting);
  }

  // Returns the status to exit with, if there is nothing more to do.
  std::optional<int> Parse(int argc, char** argv) {
    std::vector<std::string> reversed;
    for (int i = argc - 1; i > 0; --i) {
      absl::string_view argument = argv[i];
      // CLI11 would take the next argument for the value.
      if (absl::StartsWith(argument, "--") && argument.find('=') == argument.size() - 1) {
        argument.remove_suffix(1);
        reversed.emplace_back();
      }
      reversed.emplace_back(argument);
    }
    try {
      app_.parse(reversed);
    } catch (const CLI::ParseError& error) {
      return app_.exit(error) == 0 ? 0 : kUsageError;
    }
    return std::nullopt;
  }

  absl::StatusOr<Settings> Resolve() const {
    CANS_RETURN_IF_ERROR(CheckVariables());
    Settings settings{.options = {.memory_budget = 0}};
    UseCredentialsOfTheUnit(settings.options);
    CANS_RETURN_IF_ERROR(ReadConfigFile("defaults", defaults_, settings));
    CANS_RETURN_IF_ERROR(ReadConfigFile("config", config_, settings));
    for (const Setting& setting : AllSettings()) {
      const std::string variable = VariableOf(setting.name);
      const char* value = std::getenv(variable.c_str());
      if (const auto flag = given_.find(setting.name); flag != given_.end()) {
        CANS_RETURN_IF_ERROR(setting.read(flag->second, settings));
      } else if (value != nullptr &&
                 (*value != '\0' || setting.kind == Setting::Kind::kProtection)) {
        CANS_RETURN_IF_ERROR(WithContext(absl::StrCat(variable, " (--", setting.name, ")"),
                                         setting.read(value, settings)));
      }
    }
    Options& options = settings.options;
    if (options.threads == 0) options.threads = AvailableCores();
    if (options.memory_budget == 0) options.memory_budget = DefaultBudget(options);
    return settings;
  }

 private:
  void Declare(const Setting& setting) {
    const std::string flag = "--" + setting.name;
    const auto take = [this, &setting, flag](const CLI::results_t& values) {
      const std::string& text = given_[setting.name] = absl::StrJoin(values, ",");
      Settings scratch;
      const absl::Status status = setting.read(text, scratch);
      if (!status.ok()) throw CLI::ValidationError(flag, std::string(status.message()));
      return true;
    };
    CLI::Option* option = app_.add_option(flag, take, setting.help);
    if (setting.kind == Setting::Kind::kSwitch) {
      option->expected(0);
      return;
    }
    option->type_name(setting.type);
    if (setting.type != "SIZE") option->default_str(setting.show(Settings()));
    if (setting.kind == Setting::Kind::kList) {
      option->expected(1, CLI::detail::expected_max_vector_size)
          ->allow_extra_args()
          ->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
    }
  }

  CLI::App app_{"Serves matrix orthogonalization over gRPC.", "cansd"};
  std::optional<std::string> config_, defaults_;
  std::map<std::string, std::string> given_;
};

}  // namespace

std::variant<Settings, int> ParseFlags(int argc, char** argv) try {
  CommandLine command_line;
  if (const std::optional<int> status = command_line.Parse(argc, argv)) return *status;
  absl::StatusOr<Settings> settings = command_line.Resolve();
  if (settings.ok()) return *std::move(settings);
  std::fprintf(stderr, "cansd: %s\n", std::string(settings.status().message()).c_str());
  return kUsageError;
} catch (const std::exception& error) {
  std::fprintf(stderr, "cansd: %s\n", error.what());
  return 1;
}

}  // namespace cans::server
