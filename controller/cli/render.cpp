#include "cli/render.hpp"

#include <fmt/core.h>

#include <array>
#include <cmath>
#include <ctime>
#include <nlohmann/json.hpp>

#include "cli/output.hpp"
#include "config/values.hpp"
#include "dataplane/counters.hpp"

namespace syngate::cli {
namespace {

using daemon::Json;

std::string cell(const Json& value) {
  if (value.is_null()) return "-";
  if (value.is_boolean()) return value == true ? "yes" : "no";
  if (value.is_string()) return value.get<std::string>();
  if (!value.is_array()) return value.dump();
  std::string joined;
  for (const Json& item : value) joined += (joined.empty() ? "" : ",") + cell(item);
  return joined;
}

std::string span_of(const Json& seconds) {
  if (seconds.is_null()) return "-";
  return config::format_duration(std::chrono::seconds(seconds.get<std::int64_t>()));
}

std::string in_milliseconds(const Json& seconds) {
  return seconds.is_null() ? "-" : fmt::format("{:.2f}ms", seconds.get<double>() * 1000);
}

/// Those of `names` that are true in `object`.
std::string set_flags(const Json& object, std::initializer_list<const char*> names) {
  Json set = Json::array();
  for (const char* name : names) {
    if (object.at(name) == true) set.push_back(name);
  }
  return set.empty() ? "-" : cell(set);
}

std::string uto_text(const Json& uto) {
  if (uto.is_null()) return "off";
  return fmt::format("{} ({} to {}{})", span_of(uto.at("advertise_seconds")),
                     span_of(uto.at("min_seconds")), span_of(uto.at("max_seconds")),
                     uto.at("changeable") == true ? "" : ", fixed");
}

std::string paragraphs(std::initializer_list<std::string> parts) {
  std::string text;
  for (const std::string& part : parts) text += (text.empty() || part.empty() ? "" : "\n") + part;
  return text;
}

std::string render_status(const Json& status) {
  std::string heading = fmt::format(
      "syngate {} is {} on {} (pid {}, up {})\nattach: {}, queues: {}, zero-copy: {}, link: {}\n",
      cell(status.at("version")), cell(status.at("state")), cell(status.at("interface")),
      cell(status.at("pid")), span_of(status.at("uptime_seconds")), cell(status.at("attach")),
      cell(status.at("queues")), cell(status.at("zero_copy")),
      status.at("link_up") == true ? "up" : "down");
  for (const Json& one : status.value("interfaces", Json::array())) {
    if (!one.value("present", true)) {
      heading += cell(one.at("name")) + " is gone, and will be served when it is back.\n";
    } else if (status.at("interfaces").size() > 1) {
      heading += fmt::format("{}: attach: {}, link: {}\n", cell(one.at("name")),
                             cell(one.at("attach")), one.at("link_up") == true ? "up" : "down");
    }
    if (one.at("fallback").is_null()) continue;
    heading +=
        fmt::format("{} is guarded at TC: {}.{}\n", cell(one.at("name")), cell(one.at("fallback")),
                    one.at("remedy").is_null() ? "" : " " + cell(one.at("remedy")));
  }
  for (const Json& one : status.value("retired", Json::array())) {
    heading +=
        fmt::format("The retired syngate {} (pid {}) still serves {} connection(s).\n",
                    cell(one.at("version")), cell(one.at("pid")), cell(one.at("connections")));
  }
  Table services({"SERVICE", "LISTEN", "BACKEND", "SYN COOKIES", "FAST OPEN", "MPTCP", "UTO"});
  Table listeners({"SERVICE", "KERNEL LISTENER", "KIND", "FAST OPEN", "OBSTACLE"});
  std::string remedies;
  for (const Json& one : status.at("services")) {
    services.add({cell(one.at("name")), cell(one.at("listen")),
                  cell(one.at("backend")) + (one.value("backend_down", false) ? " (down)" : ""),
                  cell(one.at("syn_cookies")) + (one.at("stateless") == true ? ", on" : ", calm"),
                  one.at("fastopen") == true ? "limit " + cell(one.at("fastopen_limit")) : "no",
                  cell(one.at("mptcp")), uto_text(one.at("uto"))});
    for (const Json& at : one.value("listeners", Json::array())) {
      listeners.add({cell(one.at("name")), cell(at.at("endpoint")), cell(at.at("kind")),
                     cell(at.at("fastopen")), cell(at.at("obstacle"))});
      const Json remedy = at.value("remedy", Json());
      const std::string line = fmt::format("{}: {}\n", cell(one.at("name")), cell(remedy));
      if (!remedy.is_null() && remedies.find(line) == std::string::npos) remedies += line;
    }
  }
  Table forwards({"FORWARD", "LISTEN", "TO", "FAST OPEN", "MPTCP", "UTO"});
  for (const Json& one : status.at("forwards")) {
    forwards.add({cell(one.at("name")), cell(one.at("listen")), cell(one.at("to")),
                  cell(one.at("fastopen")), cell(one.at("mptcp")), uto_text(one.at("uto"))});
  }
  return paragraphs({heading, services.text(), listeners.text(), remedies, forwards.text()});
}

std::string render_connections(const Json& report) {
  Table table({"SERVICE", "LOCAL", "REMOTE", "STATE", "RTT", "SENT", "RECEIVED", "RETRANS", "AGE",
               "TIMEOUT", "FLAGS"});
  const Json& list = report.at("connections");
  for (const Json& one : list) {
    for (const Json& path : one.at("subflows")) {
      const bool first = &path == &one.at("subflows").front();
      std::string flags = set_flags(one, {"outgoing", "fastopen", "mptcp", "stateless", "uto"});
      if (!first) flags = "joined";
      table.add({first ? cell(one.at("service")) : "  subflow", cell(path.at("local")),
                 cell(path.at("remote")), cell(path.at("state")),
                 in_milliseconds(path.at("rtt_seconds")), cell(path.at("sent_bytes")),
                 cell(path.at("received_bytes")), cell(path.at("retransmissions")),
                 first ? span_of(one.at("age_seconds")) : "",
                 first ? span_of(one.at("user_timeout_seconds")) : "",
                 flags + (path.at("backup") == true ? ",backup" : "")});
    }
  }
  return fmt::format("{}{} of {} connection(s)\n", table.text(), list.size(),
                     cell(report.at("total")));
}

std::string percent(const Json& share) {
  return share.is_null() ? "-" : fmt::format("{:.0f}%", share.get<double>() * 100);
}

std::string render_service_sources(const Json& service, double window) {
  const auto total = service.at("syns").get<double>();
  Table table({"PREFIX", "SYNS", "SHARE", "REFUSED", "FINISHED", "NOTE"});
  double listed = 0;
  for (const Json& one : service.at("prefixes")) {
    const auto syns = one.at("syns").get<double>();
    listed += syns;
    std::string note = one.at("looks_forged") == true ? "looks forged" : "";
    if (const Json& only = one.at("only_source"); !only.is_null() && one.at("samples") > 1) {
      note += (note.empty() ? "all from " : ", all from ") + cell(only);
    }
    table.add({cell(one.at("prefix")), cell(one.at("syns")), percent(syns / total),
               cell(one.at("refused")), percent(one.at("finished_share")), note});
  }
  std::string text = fmt::format("{}: about {} SYN(s) in the last {:.0f}s, finished: {}\n{}",
                                 cell(service.at("name")), cell(service.at("syns")), window,
                                 percent(service.at("finished_share")), table.text());
  if (listed < total) text += fmt::format("Other prefixes sent {}.\n", percent(1 - listed / total));
  if (service.at("looks_forged") == true) {
    text +=
        "The sources look forged: hardly any of their handshakes finish. `deny` would lock out "
        "the addresses' owners, and not the sender.\n";
  }
  return text;
}

std::string render_sources(const Json& report) {
  const auto window = report.at("window_seconds").get<double>();
  std::string text;
  for (const Json& service : report.at("services")) {
    if (service.at("syns") > 0) text = paragraphs({text, render_service_sources(service, window)});
  }
  return text.empty() ? fmt::format("No SYN in the last {:.0f}s.\n", window) : text;
}

std::string render_keys(const Json& keys) {
  if (const Json& primary = keys.at("primary"); !primary.is_null()) {
    return cell(primary) + (keys.at("backup").is_null() ? "" : "," + cell(keys.at("backup"))) +
           '\n';
  }
  Table table({"KEY", "FINGERPRINT"});
  for (const std::string name : {"primary", "backup", "retired", "secret"}) {
    const Json& fingerprint = keys.at(name + "_fingerprint");
    if (!fingerprint.is_null()) table.add({name, cell(fingerprint)});
  }
  const std::string schedule =
      keys.at("source") == "key_set"
          ? "Set by hand. Timed rotation is suspended until `syngate key rotate`.\n"
          : fmt::format(
                "Derived from {}. The next rotation is in {}.\n",
                keys.at("source") == "secret_file" ? "the secret file" : "the stored secret",
                span_of(keys.at("next_rotation_seconds")));
  const Json& error = keys.at("secret_file_error");
  return paragraphs({table.text(), schedule, error.is_null() ? "" : cell(error) + '\n'});
}

std::string render_cache(const Json& cache) {
  Table cookies({"LOCAL", "SERVER", "COOKIE", "KIND", "MSS", "RTT"});
  for (const Json& one : cache.at("cookies")) {
    cookies.add({cell(one.at("local")), cell(one.at("remote")), cell(one.at("cookie")),
                 cell(one.at("option_kind")), cell(one.at("mss_bytes")),
                 in_milliseconds(one.at("rtt_seconds"))});
  }
  Table failures({"LOCAL", "SERVER", "FAILURE", "IN A ROW", "BLOCKED FOR"});
  for (const Json& one : cache.at("failures")) {
    failures.add({cell(one.at("local")), cell(one.at("remote")), cell(one.at("cause")),
                  cell(one.at("failures")), span_of(one.at("blocked_seconds"))});
  }
  const std::string text = paragraphs({cookies.text(), failures.text()});
  return text.empty() ? "The cache is empty.\n" : text;
}

std::string verdict_of(std::string_view counter) {
  const auto* reason = std::ranges::find(dataplane::reasons, counter, &dataplane::ReasonInfo::name);
  return reason == dataplane::reasons.end() ? ""
                                            : std::string(dataplane::to_string(reason->verdict));
}

std::string render_counters(const Json& stats, const Json& earlier, bool with_zeros) {
  const double elapsed = earlier.is_null() ? 0
                                           : stats.at("uptime_seconds").get<double>() -
                                                 earlier.at("uptime_seconds").get<double>();
  const bool rates = elapsed > 0;
  Table table({"PART", "COUNTER", "VERDICT", "TOTAL", rates ? "PER SECOND" : ""});
  for (const std::string part : counter_parts) {
    for (const auto& [name, total] : stats.at(part).get_ref<const Json::object_t&>()) {
      if (total == 0 && !with_zeros) continue;
      std::string rate;
      if (rates) {
        const double growth = total.get<double>() - earlier.at(part).value(name, 0.0);
        rate = fmt::format("{:.0f}", std::max(growth, 0.0) / elapsed);
      }
      table.add({part, name, part == "gate" ? verdict_of(name) : "", cell(total), rate});
    }
  }
  const std::string text = table.text();
  return text.empty() ? "Every counter is zero.\n" : text;
}

}  // namespace

std::string render(std::string_view command, const Json& result) {
  if (command == "status") return render_status(result);
  if (command == "connections") return render_connections(result);
  if (command == "sources") return render_sources(result);
  if (command.starts_with("key ")) return render_keys(result);
  if (command == "cache list") return render_cache(result);
  if (command == "cache flush")
    return fmt::format("Forgot {} record(s).\n", cell(result.at("flushed")));
  if (command == "upgrade") {
    return fmt::format(
        "syngate {} has taken over as pid {}. Pid {} serves its {} connection(s), half-open ones "
        "included, until they end.\n",
        cell(result.at("version")), cell(result.at("pid")), cell(result.at("retired_pid")),
        cell(result.at("retired_connections")));
  }
  if (command == "limit set") {
    return fmt::format("{}: at most {} pending Fast Open requests\n", cell(result.at("service")),
                       cell(result.at("fastopen_limit")));
  }
  if (command == "uto set") {
    return fmt::format("{}: user timeout {}\n", cell(result.at("service")),
                       uto_text(result.at("uto")));
  }
  return fmt::format("{}: {} service(s), {} forward(s)\n",
                     command == "reload" ? "Reloaded" : cell(result.at("config")) + " is valid",
                     cell(result.at("services")), cell(result.at("forwards")));
}

std::string render_levels(const Json& stats) {
  Table services({"SERVICE", "STATELESS", "FAST OPEN PENDING", "LIMIT"});
  for (const auto& [name, one] : stats.at("services").get_ref<const Json::object_t&>()) {
    services.add({name, cell(one.at("stateless")), cell(one.at("fastopen_pending")),
                  cell(one.at("fastopen_limit"))});
  }
  const Json& usage = stats.at("usage");
  const std::string levels = fmt::format(
      "up {}, connections: {}, half-open: {}, TIME-WAIT: {}, buffers: {} bytes\n",
      span_of(stats.at("uptime_seconds")), cell(usage.at("connections")),
      cell(usage.at("half_open")), cell(usage.at("time_wait")), cell(usage.at("buffer_bytes")));
  return paragraphs({levels, services.text()});
}

std::string render_stats(const Json& stats, const Json& earlier, bool with_zeros) {
  return paragraphs({render_levels(stats), render_counters(stats, earlier, with_zeros)});
}

std::string render_packet(const Json& packet) {
  const std::int64_t microseconds = std::llround(packet.at("time_seconds").get<double>() * 1e6);
  const std::time_t whole = microseconds / 1'000'000;
  std::tm local{};
  localtime_r(&whole, &local);
  const bool outgoing = packet.at("outgoing") == true;
  const Json& events = packet.at("events");
  return fmt::format("{:02}:{:02}:{:02}.{:06} {} {} > {} [{}] {} bytes: {} {}{}\n", local.tm_hour,
                     local.tm_min, local.tm_sec, microseconds % 1'000'000,
                     cell(packet.at("service")), cell(packet.at(outgoing ? "local" : "remote")),
                     cell(packet.at(outgoing ? "remote" : "local")), cell(packet.at("flags")),
                     cell(packet.at("length_bytes")),
                     outgoing ? "sent" : cell(packet.at("verdict")), cell(packet.at("reason")),
                     events.empty() ? "" : " +" + cell(events));
}

}  // namespace syngate::cli
