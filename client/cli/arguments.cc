#include "client/cli/arguments.h"

#include <CLI/CLI.hpp>

#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "client/cli/duration_flag.h"

namespace cans::cli {
namespace {

using Command = Arguments::Command;

template <typename Enum>
CLI::Option* AddEnum(CLI::App& app, const std::string& flag, Enum& value,
                     const std::vector<std::string>& names, const std::string& help) {
  const auto set = [&value, names](const std::string& name) {
    value = static_cast<Enum>(std::ranges::find(names, name) - names.begin());
  };
  return app.add_option_function<std::string>(flag, set, help)->check(CLI::IsMember(names));
}

// One argument with commas, so that it cannot swallow a file name that follows it.
template <typename T>
CLI::Option* AddList(CLI::App& app, const std::string& flag, std::vector<T>& values,
                     const std::string& help) {
  return app.add_option(flag, values, help)->delimiter(',')->allow_extra_args(false);
}

class Parser {
 public:
  Parser() {
    app_.set_version_flag("--version", "cans " CANS_VERSION);
    app_.footer(
        "Exit status: 0 done, 2 bad usage or input, 3 written but not converged, 4 server or I/O "
        "failure.");
    app_.require_subcommand(1);

    CLI::App& orthogonalize = Add(Command::kOrthogonalize, "orthogonalize",
                                  "Replace each matrix of a file with its polar factor");
    orthogonalize.add_option("IN", a_.input, "A .npy or .safetensors file")->required();
    AddOutput(orthogonalize);
    AddMode(orthogonalize);

    CLI::App& retract =
        Add(Command::kRetract, "retract", "Take a step, and return to the Stiefel manifold");
    retract.add_option("POINT", a_.input, "A .npy or .safetensors file")->required();
    retract.add_option("STEP", a_.step, "Likewise. Leave it out if POINT already holds the sum");
    AddOutput(retract);
    retract.add_option("--step-size", a_.retract.step_size, "Multiplies the step (default: 1)");
    retract.add_flag("--project", a_.retract.project,
                     "Project the step onto the tangent space first");
    AddAccuracy(retract);

    CLI::App& polar =
        Add(Command::kPolar, "polar", "Write both polar factors of each matrix, U and H");
    polar.add_option("A", a_.input, "A .npy or .safetensors file")->required();
    AddOutput(polar);
    polar.add_option("--hermitian", a_.hermitian, "The file for H. U goes to --out")->required();
    AddSide(polar);

    CLI::App& rotation = Add(Command::kNearestRotation, "nearest-rotation",
                             "Replace each square matrix with the nearest one that is a rotation");
    rotation.add_option("A", a_.input, "A .npy or .safetensors file")->required();
    AddOutput(rotation);

    CLI::App& schedule = Add(Command::kSchedule, "schedule",
                             "Print coefficients, from two of interval, steps and delta");
    AddSchedule(schedule);
    AddArithmetic(schedule,
                  "What the schedule must survive; ideal is the paper's unprotected optimum");

    Add(Command::kInfo, "info", "Print the server's version, devices, load and limits");
    AddBench(Add(Command::kBench, "bench",
                 "Load a server, check its results, and report throughput and latency"));
  }

  std::variant<Arguments, int> Parse(int argc, char** argv) {
    try {
      app_.parse(argc, argv);
      RefuseEmptyProtections();
      Resolve();
    } catch (const CLI::ParseError& error) {
      return app_.exit(error) == 0 ? kDone : kBadInput;
    }
    return a_;
  }

 private:
  CLI::App& Add(Command command, const char* name, const char* help) {
    CLI::App& app = *app_.add_subcommand(name, help);
    // With a plain callback, CLI11 would also read the variables into the other commands' options,
    // which share these fields, and so override the flags.
    app.parse_complete_callback([this, command] { a_.command = command; });
    app.add_flag("--json", a_.json, "Print JSON");
    app.option_defaults()->group("Server");
    app.add_option("--server", a_.client.target,
                   "HOST:PORT[,...] or unix:PATH (default: run one in process)")
        ->envname("CANS_SERVER");
    app.add_flag("--tls", use_tls_, "Use TLS; each --tls-* flag implies it")->envname("CANS_TLS");
    app.add_option("--tls-ca", tls_.ca_file, "PEM authority (default: the system's)")
        ->envname("CANS_TLS_CA");
    app.add_option("--tls-cert", tls_.cert_file, "PEM certificate, for mutual TLS")
        ->envname("CANS_TLS_CERT");
    app.add_option("--tls-key", tls_.key_file, "Its PEM key")->envname("CANS_TLS_KEY");
    app.add_option("--tls-server-name", tls_.server_name, "The name to expect in the certificate")
        ->envname("CANS_TLS_SERVER_NAME");
    app.add_option("--token-file", a_.token_file, "Send the first bearer token in this file")
        ->envname("CANS_TOKEN_FILE");
    app.add_flag("--insecure", a_.client.insecure, "Let the token go beyond loopback without TLS")
        ->envname("CANS_INSECURE");
    app.add_option("--name", a_.client.name,
                   "What the server's log calls this client (default: HOST[PROCESS ID])")
        ->envname("CANS_NAME");
    AddDuration(app, "--timeout", a_.timeout, "For each request; 0 is none");
    AddDuration(app, "--retry-for", a_.client.retry_for,
                "How long to retry while the servers are down or full");
    app.add_option("--streams", a_.client.streams,
                   "Connections that carry jobs (default: one for each address)")
        ->check(CLI::Range(1, 64));
    app.option_defaults()->group("Options");
    return app;
  }

  void AddOutput(CLI::App& app) {
    app.add_option("-o,--out", a_.output, "The file to write")->required();
    app.add_flag("--flatten", a_.flatten, "Treat [out, in, k, ...] as one matrix");
    app.add_flag("--batch", a_.batch, "Treat [..., rows, columns] as a batch of matrices")
        ->excludes("--flatten");
  }

  void AddSide(CLI::App& app) {
    AddEnum(app, "--side", a_.polar.side, {"right", "left"},
            "Where H stands: A = UH, or A = HU (default: right)");
  }

  void AddArithmetic(CLI::App& app, const char* help) {
    AddEnum(app, "--precision", precision_, {"auto", "bf16", "f16", "tf32", "f32", "f64", "ideal"},
            help);
    app.add_option_function<std::string>(
           "--method",
           [this](const std::string& name) {
             method_ = name == Name(Method::kFastest) ? Method::kFastest : Method::kPolynomial;
           },
           "polynomial: the paper's steps. fastest: the cheapest method that keeps the promise "
           "(default: fastest in retraction, in exact mode without --degree, and in bench's "
           "budget mode)")
        ->check(CLI::IsMember({Name(Method::kPolynomial), Name(Method::kFastest)}));
  }

  void AddAccuracy(CLI::App& app) {
    app.add_option("--tolerance", tolerance_,
                   "Largest Frobenius norm of U'U - I (default: what the type reaches)");
    AddArithmetic(app, "Of the products (default: the fastest that keeps the promise)");
  }

  void AddSchedule(CLI::App& app) {
    AddList(app, "--interval", interval_, "Where the singular values lie")->type_name("A,B");
    app.add_option("--steps", a_.schedule.steps, "The number of steps");
    app.add_option("--delta", a_.schedule.delta, "How far from 1 the singular values may end");
    AddList(app, "--degree", a_.schedule.degrees,
            "Odd, 3 to 15: one, or one for each step (default: 5)")
        ->type_name("K[,K...]");
  }

  void AddMode(CLI::App& app) {
    AddSchedule(app);
    app.add_option("--preset", preset_, "Another implementation's iteration")
        ->check(CLI::IsMember({"muon", "polar-express", "polar-switch", "classic"}));
    AddEnum(app, "--normalization", normalization_, {"gelfand", "frobenius"},
            "In budget mode (default: gelfand)");
    app.add_option("--min-norm", min_norm_,
                   "In budget mode: a matrix of a smaller Frobenius norm comes out smaller, in "
                   "proportion (default: 0)");
    app.add_flag("--compress", a_.orthogonalize.compress,
                 "In budget mode: matrices travel in 8 bits, both ways");
    AddAccuracy(app);
    app.footer("Either of --steps and --delta selects budget mode (defaults: 5 and 0.1).");
  }

  void AddBench(CLI::App& app) {
    BenchOptions& b = a_.bench;
    AddEnum(app, "--operation", b.operation,
            {BenchOptions::kOperations.begin(), BenchOptions::kOperations.end()},
            "Default: orthogonalize");
    AddSide(app);
    auto* shape = AddList(app, "--shape", shapes_,
                          "Such as 768x3072,8x64x64, sent in turn (default: 768x768)");
    app.add_option("--workload", b.workload, "A model's shapes")
        ->check(CLI::IsMember({"gpt2-small", "llama-block", "experts"}))
        ->excludes(shape);
    AddEnum(app, "--dtype", b.dtype, {"bf16", "f16", "f32", "f64"},
            "Default: bf16, or f32 for polar and nearest-rotation");
    auto* closed = AddList(app, "--concurrency", b.concurrency,
                           "Closed loop: clients, each with one request in flight; a list sweeps")
                       ->check(CLI::Range(1, 1024));
    auto* open = AddList(app, "--rate", b.rates, "Open loop: requests a second; a list sweeps")
                     ->check(CLI::Range(1e-3, 1e6))
                     ->excludes(closed);
    AddEnum(app, "--arrivals", b.arrivals, {"constant", "poisson"},
            "In an open loop (default: constant)")
        ->needs(open);
    AddDuration(app, "--duration", b.duration, "Of each measurement");
    AddDuration(app, "--warmup", b.warmup, "Before each measurement");
    app.add_flag("--exact", exact_, "Exact mode (default: budget mode)");
    app.add_flag("--csv", b.csv, "Print CSV")->excludes("--json");
    AddMode(app);
  }

  // An unset variable must not turn TLS off.
  void RefuseEmptyProtections() const {
    const bool on =
        use_tls_ || !(tls_.ca_file + tls_.cert_file + tls_.key_file + tls_.server_name).empty();
    for (const CLI::Option* option : app_.get_subcommands().front()->get_options()) {
      if (!option->get_name().starts_with("--tls")) continue;
      const char* variable = std::getenv(option->get_envname().c_str());
      const bool given = option->count() > 0;
      if (given ? option->results().back().empty()
                : !on && !a_.client.target.empty() && variable != nullptr && *variable == '\0') {
        throw CLI::ValidationError(given ? option->get_name() : option->get_envname(),
                                   "is empty; give a value, or leave it out");
      }
    }
  }

  // These two operations have no modes.
  void ResolveOperation(const CLI::App& bench) {
    using enum BenchOptions::Operation;
    if (a_.bench.operation != kPolar && bench.count("--side") > 0)
      throw CLI::ValidationError("--side", "is for --operation polar");
    if (a_.bench.operation != kPolar && a_.bench.operation != kNearestRotation) return;
    if (bench.count("--dtype") == 0) a_.bench.dtype = DType::kF32;
    for (const char* flag :
         {"--interval", "--steps", "--delta", "--degree", "--preset", "--normalization",
          "--min-norm", "--tolerance", "--precision", "--method"}) {
      if (bench.count(flag) > 0)
        throw CLI::ValidationError(flag, "is not for polar or nearest-rotation");
    }
  }

  void Resolve() {
    if (a_.command == Command::kBench) ResolveOperation(*app_.get_subcommands().front());
    if (use_tls_ || !(tls_.ca_file + tls_.cert_file + tls_.key_file + tls_.server_name).empty())
      a_.client.tls = tls_;
    if (!interval_.empty()) {
      if (interval_.size() != 2)
        throw CLI::ValidationError("--interval", "needs two numbers, as A,B");
      a_.schedule.interval = {interval_[0], interval_[1]};
    }
    a_.orthogonalize.precision = a_.retract.precision = a_.schedule.precision = precision_;
    a_.orthogonalize.method = a_.retract.method = a_.schedule.method = method_;
    a_.retract.tolerance = tolerance_;
    if (a_.command == Command::kOrthogonalize || a_.command == Command::kBench) ResolveMode();
    if (a_.orthogonalize.compress &&
        (!std::holds_alternative<Budget>(a_.orthogonalize.mode) ||
         a_.bench.operation != BenchOptions::Operation::kOrthogonalize)) {
      throw CLI::ValidationError("--compress", "is for budget mode; add --steps or --delta");
    }
    for (const std::string& text : shapes_) {
      std::vector<int64_t>& shape = a_.bench.shapes.emplace_back();
      for (const absl::string_view side : absl::StrSplit(text, absl::ByAnyChar("xX"))) {
        if (!absl::SimpleAtoi(side, &shape.emplace_back()) || shape.back() < 1) {
          throw CLI::ValidationError("--shape", "\"" + text + "\" is not a shape such as 768x3072");
        }
      }
    }
    if (a_.bench.duration == absl::ZeroDuration())
      throw CLI::ValidationError("--duration", "must be above 0");
  }

  void ResolveMode() {
    const ScheduleQuery& s = a_.schedule;
    const bool exact = exact_ || tolerance_ || s.interval;
    const bool budget =
        s.delta || s.degrees.size() > 1 || normalization_ != Normalization::kGelfand;
    if (!preset_.empty()) {
      if (exact || budget || min_norm_ || !s.degrees.empty())
        throw CLI::ValidationError("--preset", "goes only with --steps and --precision");
      a_.orthogonalize.mode = Preset{preset_, s.steps};
    } else if (budget || s.steps || (a_.command == Command::kBench && !exact)) {
      if (exact && !(a_.command == Command::kBench &&
                     a_.bench.operation == BenchOptions::Operation::kSchedule)) {
        throw CLI::ValidationError(
            "--tolerance and --interval are for exact mode, and --steps and --delta for budget "
            "mode; choose one mode");
      }
      a_.orthogonalize.mode = Budget{s.steps, s.delta.value_or(Budget().delta), s.degrees,
                                     normalization_, min_norm_.value_or(0)};
      if (a_.command == Command::kBench && method_ == Method::kDefault)
        a_.orthogonalize.method = Method::kFastest;  // What the optimizers send.
    } else if (min_norm_) {
      throw CLI::ValidationError("--min-norm", "is for budget mode; add --steps or --delta");
    } else {
      a_.orthogonalize.mode = Exact{tolerance_, s.interval,
                                    s.degrees.empty() ? std::nullopt : std::optional(s.degrees[0])};
    }
  }

  CLI::App app_{"Orthogonalizes matrices by Chebyshev-optimized Newton-Schulz iteration.", "cans"};
  Arguments a_;
  bool use_tls_ = false;
  TlsOptions tls_;
  Precision precision_ = Precision::kAuto;
  Normalization normalization_ = Normalization::kGelfand;
  Method method_ = Method::kDefault;
  std::optional<double> min_norm_;
  std::optional<double> tolerance_;
  std::vector<double> interval_;
  std::string preset_;
  bool exact_ = false;
  std::vector<std::string> shapes_;
};

}  // namespace

std::variant<Arguments, int> ParseArguments(int argc, char** argv) {
  return Parser().Parse(argc, argv);
}

}  // namespace cans::cli
