#include "cli/actions.hpp"

#include <fmt/core.h>
#include <net/if.h>
#include <unistd.h>

#include <boost/algorithm/hex.hpp>
#include <cmath>
#include <csignal>
#include <nlohmann/json.hpp>
#include <thread>

#include "cli/arguments.hpp"
#include "cli/client.hpp"
#include "cli/dashboard.hpp"
#include "cli/manual.hpp"
#include "cli/output.hpp"
#include "cli/pcap.hpp"
#include "cli/render.hpp"
#include "cli/replacement.hpp"
#include "cli/settings.hpp"
#include "config/values.hpp"
#include "daemon/capabilities.hpp"
#include "daemon/daemon.hpp"
#include "daemon/launcher.hpp"
#include "daemon/relays.hpp"
#include "dataplane/attachment.hpp"
#include "dataplane/offload_changes.hpp"
#include "kernel/backend.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::cli {
namespace {

using daemon::Call;
using daemon::Json;

void print_result(const Call& call, const Json& result) {
  for (const Json& warning : result.value("warnings", Json::array())) {
    print_note("warning: " + warning.get<std::string>());
  }
  print(call.has("json") ? daemon::to_line(result) : render(call.command, result));
}

std::uint64_t count_option(const Call& call) {
  std::uint64_t count = UINT64_MAX;
  call.read("count", count,
            [](std::string_view text) { return config::parse_number(text, 1, UINT32_MAX); });
  return count;
}

std::string keys_from_input() {
  std::string bytes(daemon::max_request_size, '\0');
  bytes.resize(std::fread(bytes.data(), 1, bytes.size(), stdin));
  std::string text;
  for (const keys::Key& key : keys::parse_keys(bytes)) {
    text += (text.empty() ? "" : ",") + keys::format_key(key);
  }
  return text;
}

/// For a command that runs until it is interrupted, which is then no failure.
void end_quietly_on_signals() {
  for (const int number : {SIGINT, SIGTERM}) {
    std::signal(number, [](int) { ::_exit(0); });
  }
}

void record(PcapWriter& file, const Json& packet) {
  const Json& frame = packet.at("frame");
  if (frame.is_null()) return;
  file.add(Duration(std::llround(packet.at("time_seconds").get<double>() * 1e6)),
           boost::algorithm::unhex(frame.get<std::string>()), packet.at("length_bytes"));
}

/// Stops the daemon in `where.run_dir`, if one runs, and takes its places from it.
bool stop_daemon(const Call& call, config::Config& where) {
  auto exchange = Exchange::try_open(where.run_dir);
  if (!exchange) return false;
  exchange->send(call);
  const Json result = exchange->result();
  where.interfaces =
      result.value("interfaces", std::vector{result.at("interface").get<std::string>()});
  where.state_dir = result.at("state_dir");
  exchange->next();  // The socket closes when all is detached.
  return true;
}

/// Returns a line about each thing that a killed daemon had left.
std::vector<std::string> clean_up_after(const std::string& interface,
                                        const std::string& state_dir) {
  std::vector<std::string> restored = kernel::detach(interface, state_dir);
  sys::Netlink netlink(NETLINK_ROUTE);
  std::ranges::move(dataplane::OffloadChanges(netlink, interface, state_dir).restore_all(),
                    std::back_inserter(restored));
  std::ranges::move(daemon::remove_reply_routing(interface), std::back_inserter(restored));
  return restored;
}

}  // namespace

int show_help(const Call& call) {
  const std::string format = call.get("format").value_or("");
  if (format == "man") {
    print(man_page());
  } else if (format == "markdown") {
    print(markdown_reference());
  } else if (format == "counters") {
    print(counter_reference());
  } else if (format == "bash") {
    print(bash_completion());
  } else if (format.empty()) {
    print(help_text(help_topic(call.arguments)));
  } else {
    throw config::Error("--format is man, markdown, counters or bash");
  }
  return 0;
}

int run_daemon(const Call& call, const std::vector<std::string>& words) {
  if (call.has("verbose")) sys::set_log_level(sys::LogLevel::debug);
  std::optional<daemon::StartReport> report(std::in_place);
  std::optional<daemon::Daemon> running;
  try {
    const config::Config config = configuration(call);
    daemon::Source source{config_file(call), [call] { return configuration(call); },
                          own_command(words)};
    if (call.has("replace"))
      source.predecessor = [dir = config.run_dir] { return ask_to_replace(dir); };
    // Otherwise it would start a second daemon.
    if (report->awaited() && !Exchange::try_open(config.run_dir)) {
      throw config::Error("a change of run_dir needs a restart");
    }
    running.emplace(config, std::move(source));
  } catch (const std::exception& error) {
    report->fail(error);
    throw;
  }
  report.reset();
  const bool attached = running->run();
  running.reset();
  sys::log_line(sys::LogLevel::info, attached ? "detached" : "the retired process has ended");
  return 0;
}

int upgrade(const Call& call) {
  print_result(call, upgrade_daemon(places(call).run_dir));
  return 0;
}

int check_file(const Call& call) {
  config::Config config = configuration(call);
  const std::string& secret = config.keys.secret_file;
  if (!secret.empty() && ::access(secret.c_str(), R_OK) == 0) {
    keys::load_secret(secret);
  } else if (!secret.empty()) {
    config.warnings.push_back(
        fmt::format("{}: the secret file was not checked: {}", secret, sys::errno_text(errno)));
  }
  print_result(call, {{"config", config_file(call)},
                      {"services", config.services.size()},
                      {"forwards", config.forwards.size()},
                      {"warnings", config.warnings}});
  return 0;
}

int ask_and_print(Call call) {
  if (call.command == "key set" && call.arguments[0] == "-") call.arguments[0] = keys_from_input();
  daemon::interpret(call);
  const std::string run_dir = places(call).run_dir;
  Json result = ask(run_dir, call);
  if (call.command == "connections") add_retired_connections(result, run_dir, call);
  print_result(call, result);
  return call.command == "status" && result.at("state") != "serving" ? 1 : 0;
}

int show_stats(const Call& call) {
  const bool watch = call.has("watch") || call.has("interval") || call.has("count");
  const std::uint64_t count = watch ? count_option(call) : 1;
  std::chrono::milliseconds interval{1000};
  call.read("interval", interval, config::parse_duration);
  if (interval.count() < 10) throw config::Error("--interval is at least 10ms");
  const std::string run_dir = places(call).run_dir;
  if (watch) end_quietly_on_signals();
  Dashboard dashboard(call.has("all"), terminal_has_unicode());
  Json earlier;
  for (std::uint64_t shown = 0; shown < count; ++shown) {
    if (shown > 0) std::this_thread::sleep_for(interval);
    Json stats = ask(run_dir, call);
    if (call.has("json")) {
      print(daemon::to_line(stats));
    } else if (const auto screen = watch ? terminal_screen() : std::nullopt) {
      redraw(dashboard.draw(stats, screen->columns), *screen);
    } else {
      print(render_stats(stats, earlier, call.has("all")) + (watch ? "\n" : ""));
    }
    earlier = std::move(stats);
  }
  return 0;
}

int follow_trace(const Call& call) {
  daemon::interpret(call);
  const std::uint64_t count = count_option(call);
  Exchange exchange = Exchange::open(places(call).run_dir);
  exchange.send(call);
  const std::string interface = exchange.result().at("interface");
  std::optional<PcapWriter> file;
  if (const auto path = call.get("pcap")) file.emplace(*path);
  exchange.wait_forever();
  end_quietly_on_signals();
  print_note("tracing " + interface);
  std::uint64_t lost = 0;
  for (std::uint64_t shown = 0; shown < count; ++shown) {
    const auto packet = exchange.next();
    if (!packet) throw sys::Error("the daemon stopped, or this trace was not read for too long");
    if (const std::uint64_t now = packet->at("lost"); now > lost) {
      print_note(fmt::format("{} packet(s) left out; see --rate", now - std::exchange(lost, now)));
    }
    if (file) record(*file, *packet);
    if (call.get("pcap") == "-") continue;
    print(call.has("json") ? daemon::to_line(*packet) : render_packet(*packet));
  }
  return 0;
}

int detach_all(const Call& call) {
  config::Config where = places(call);
  if (const std::string missing = daemon::missing_capabilities(); !missing.empty()) {
    throw sys::Error("detach", "this process lacks " + missing, "Run as root.");
  }
  // With --interface, the daemon in the run folder may be another interface's.
  const bool meant =
      !call.has("interface") || !Exchange::try_open(where.run_dir) || daemon_serves(where);
  const bool stopped = meant && stop_daemon(call, where);
  if (where.interfaces.empty()) throw config::Error("name the interface, with -c FILE or -i NAME");
  for (const std::string& name : where.interfaces) {
    if (stopped || if_nametoindex(name.c_str()) == 0) continue;
    if (!dataplane::running_gate(sys::find_link(name))) continue;
    throw sys::Error("detach from " + name,
                     "the syngate that holds it does not answer in " + where.run_dir,
                     "Name its file with -c FILE, or end that process.");
  }
  std::vector<std::string> restored;
  for (const std::string& name : where.interfaces) {
    std::ranges::move(clean_up_after(name, where.state_dir), std::back_inserter(restored));
  }
  if (call.has("json")) {
    print(daemon::to_line(
        {{"interface", where.interface()}, {"stopped_daemon", stopped}, {"restored", restored}}));
    return 0;
  }
  if (stopped) print("Stopped the daemon.\n");
  for (const std::string& line : restored) print(line + '\n');
  for (const std::string& name : where.interfaces) {
    print(fmt::format("Nothing of syngate is attached to {}.\n", name));
  }
  return 0;
}

}  // namespace syngate::cli
