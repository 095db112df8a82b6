#include "cli/settings.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "cli/client.hpp"
#include "config/text.hpp"
#include "config/values.hpp"

namespace syngate::cli {
namespace {

constexpr std::array<std::string_view, 11> service_flags = {
    "attach", "metrics",  "name", "listen",      "backend",         "proxy-protocol",
    "mptcp",  "fastopen", "uto",  "syn-cookies", "fastopen-pending"};

std::string toml_string(std::string_view text) {
  std::string quoted = "\"";
  for (const char letter : text) {
    const auto byte = static_cast<unsigned char>(letter);
    const bool special = byte < 0x20 || byte == 0x7f || letter == '"' || letter == '\\';
    quoted += special ? fmt::format("\\u{:04x}", byte) : std::string(1, letter);
  }
  return quoted + '"';
}

/// The flag's line in a file, or nothing if it was not given.
std::string toml_line(const daemon::Call& call, std::string flag) {
  const auto value = call.get(flag);
  if (!value) return {};
  std::ranges::replace(flag, '-', '_');
  return fmt::format("{} = {}\n", flag, value->empty() ? "true" : toml_string(*value));
}

/// For a flag that may be repeated.
std::string toml_list(const daemon::Call& call, const std::string& flag, char separator) {
  std::string text = flag + " = [";
  const std::string all = call.get(flag).value_or("");
  for (std::string_view rest = all; !rest.empty();) {
    text += toml_string(config::next_field(rest, separator)) + ",";
  }
  return text + "]\n";
}

std::string service_table(const daemon::Call& call) {
  if (!call.has("listen") || !call.has("backend")) {
    throw config::Error("a service from flags needs --listen and --backend");
  }
  std::string text = "[[service]]\nname = " + toml_string(call.get("name").value_or("main"));
  text += "\n" + toml_list(call, "listen", ',');
  for (const char* flag : {"backend", "proxy-protocol", "syn-cookies", "fastopen", "mptcp"}) {
    text += toml_line(call, flag);
  }
  std::string pending;
  call.read("fastopen-pending", pending, [](std::string_view number) {
    return fmt::format("fastopen_pending = {}\n",
                       config::parse_number(number, 0, config::max_fastopen_pending));
  });
  std::string policy;
  call.read("uto", policy, [](std::string_view timeout) {
    const UtoPolicy uto = config::parse_advertised_uto(timeout);
    return fmt::format(R"(uto = {{ advertise = "{}s", min = "{}s", max = "{}s" }})",
                       uto.advertise.count(), uto.min.count(), uto.max.count());
  });
  return text + pending + policy;
}

/// Flags become a file's text, so that they pass the same checks.
config::Config from_flags(const daemon::Call& call) {
  std::string text = toml_list(call, "interface", '\n');
  for (const char* flag : {"attach", "metrics"}) text += toml_line(call, flag);
  if (call.command == "run") text += service_table(call);
  return config::parse(text, "");
}

config::Config with_folders(config::Config config, const daemon::Call& call) {
  config.state_dir = call.get("state-dir").value_or(config.state_dir);
  config.run_dir = call.get("run-dir").value_or(config.run_dir);
  return config;
}

/// True if no file was named, and there is none in the usual place.
bool has_no_file(const daemon::Call& call) {
  return !call.has("config") && ::access(config_file(call).c_str(), F_OK) != 0 && errno == ENOENT;
}

}  // namespace

std::string config_file(const daemon::Call& call) {
  if (!call.has("interface")) return call.get("config").value_or(std::string(config::default_path));
  if (call.has("config")) throw config::Error("give either --config or --interface, not both");
  return {};
}

config::Config configuration(const daemon::Call& call) {
  const std::string file = config_file(call);
  if (call.has("interface")) return with_folders(from_flags(call), call);
  for (const std::string_view flag : service_flags) {
    if (call.command == "run" && call.has(flag)) {
      throw config::Error(fmt::format("--{} needs --interface, and then no file is read", flag));
    }
  }
  if (call.command != "check" && has_no_file(call)) {
    throw config::Error(fmt::format(
        "{}:1: there is no such file; name another with -c FILE, or an interface with -i NAME",
        file));
  }
  return with_folders(config::load(file), call);
}

bool daemon_serves(const config::Config& where) {
  const auto status = ask(where.run_dir, {"status"});
  const auto is_it = [&](const auto& one) { return one.at("name") == where.interface(); };
  return status.at("interface") == where.interface() ||
         (status.contains("interfaces") &&
          std::any_of(status["interfaces"].begin(), status["interfaces"].end(), is_it));
}

config::Config places(const daemon::Call& call) {
  if (call.has("interface")) return configuration(call);
  // A daemon that was started from flags needs no file.
  return with_folders(has_no_file(call) ? config::Config{} : config::load_places(config_file(call)),
                      call);
}

}  // namespace syngate::cli
