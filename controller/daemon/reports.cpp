#include "daemon/reports.hpp"

#include <unistd.h>

#include <nlohmann/json.hpp>

#include "daemon/version.hpp"

namespace syngate::daemon {
namespace {

/// To the microsecond.
double in_seconds(std::chrono::duration<double> length) {
  return static_cast<double>(std::chrono::round<Duration>(length).count()) / 1e6;
}

Json text_or_null(std::string_view text) { return text.empty() ? Json() : Json(text); }

Json listeners_report(const std::vector<kernel::ListenerStatus>& all, const std::string& service) {
  Json list = Json::array();
  for (const kernel::ListenerStatus& listener : all) {
    if (listener.service != service) continue;
    list.push_back({{"endpoint", listener.place()},
                    {"kind", listener.kind},
                    {"fastopen", listener.fastopen},
                    {"obstacle", text_or_null(listener.obstacle)},
                    {"remedy", text_or_null(listener.remedy)}});
  }
  return list;
}

Json service_report(const config::Service& service, const dataplane::ServiceState& state) {
  Json listen = Json::array();
  for (const config::Listen& one : service.listen) listen.push_back(one.to_string());
  return {{"name", service.name},
          {"listen", listen},
          {"backend", service.backend.to_string()},
          {"backend_down", state.refusing},
          {"syn_cookies", to_string(service.syn_cookies)},
          {"stateless", state.stateless},
          {"fastopen", service.options.fastopen},
          {"fastopen_limit", state.pending_limit},
          {"mptcp", service.options.mptcp.enabled},
          {"uto", uto_report(service.options.uto)}};
}

Json forward_report(const config::Forward& forward) {
  return {{"name", forward.name},
          {"listen", forward.listen.to_string()},
          {"to", forward.to.to_string()},
          {"fastopen", forward.options.fastopen},
          {"mptcp", forward.options.mptcp.enabled},
          {"uto", uto_report(forward.options.uto)}};
}

Json counters_report(const std::vector<runtime::CounterValue>& counters) {
  Json object = Json::object();
  for (const auto& counter : counters) object[std::string(counter.name)] = counter.value;
  return object;
}

Json subflow_report(const engine::SubflowReport& subflow) {
  return {{"local", subflow.flow.local.to_string()},
          {"remote", subflow.flow.remote.to_string()},
          {"state", subflow.state},
          {"backup", subflow.backup},
          {"rtt_seconds", in_seconds(subflow.rtt)},
          {"congestion", config::congestion_words.at(static_cast<std::size_t>(subflow.congestion))},
          {"congestion_window_bytes", subflow.congestion_window},
          {"pacing_bytes_per_second", subflow.pacing_rate},
          {"mss_bytes", subflow.mss},
          {"sent_bytes", subflow.bytes_sent},
          {"received_bytes", subflow.bytes_received},
          {"retransmissions", subflow.retransmissions}};
}

Json connection_report(const Node& node, const engine::ConnectionReport& connection) {
  const StreamFacts& facts = connection.facts;
  Json subflows = Json::array();
  for (const auto& subflow : connection.subflows) subflows.push_back(subflow_report(subflow));
  return {{"service", text_or_null(node.name_of(connection.service).value_or(""))},
          {"pid", getpid()},
          {"outgoing", connection.outgoing},
          {"local", facts.flow.local.to_string()},
          {"remote", facts.flow.remote.to_string()},
          {"state", connection.subflows.empty() ? "CLOSED" : connection.subflows.front().state},
          {"age_seconds", in_seconds(connection.age)},
          {"fastopen", facts.fastopen},
          {"mptcp", facts.mptcp},
          {"stateless", facts.stateless},
          {"uto", facts.uto},
          {"user_timeout_seconds", in_seconds(facts.user_timeout)},
          {"peer_timeout_seconds", facts.peer_timeout ? Json(facts.peer_timeout->count()) : Json()},
          {"unread_bytes", connection.unread},
          {"unacknowledged_bytes", connection.unacknowledged},
          {"subflows", std::move(subflows)}};
}

Json interfaces_report(const dataplane::Dataplane& gate, const runtime::Runtime* engine) {
  Json all = Json::array();
  for (const dataplane::InterfaceState& interface : gate.interfaces()) {
    const auto id = static_cast<dataplane::InterfaceId>(all.size());
    Json devices = Json::array();
    for (const sys::Link& hook : interface.hooks) devices.push_back(hook.name);
    const dataplane::Obstacle fallback = interface.fallback.value_or(dataplane::Obstacle{});
    all.push_back({{"name", interface.link.name},
                   {"present", interface.present},
                   {"link_up", interface.link.carries_frames()},
                   {"attach", to_string(interface.mode)},
                   {"devices", std::move(devices)},
                   {"af_xdp", engine != nullptr && engine->uses_af_xdp(id)},
                   {"fallback", text_or_null(fallback.cause)},
                   {"remedy", text_or_null(fallback.remedy)}});
  }
  return all;
}

Json tally_report(const SynTally& tally) {
  const auto share = tally.finished_share();
  return {{"syns", tally.syns},
          {"samples", tally.samples},
          {"refused", tally.refused},
          {"finished_share", share ? Json(*share) : Json()},
          {"looks_forged", tally.looks_forged()}};
}

/// In tcpdump's letters.
std::string flag_letters(std::uint8_t flags) {
  constexpr std::string_view letters = "FSRP.UEW";
  std::string text;
  for (std::size_t bit = 0; bit < letters.size(); ++bit) {
    if ((flags >> bit & 1) != 0) text += letters[bit];
  }
  return text;
}

/// A reply's record has the flags of the frame that it answers.
std::string reply_letters(sg_reason reason) { return reason == SG_REASON_SYN_COOKIE ? "S." : "R."; }

}  // namespace

Json gate_report(const dataplane::Counters& counters) {
  Json object;
  for (std::size_t i = 0; i < dataplane::reasons.size(); ++i) {
    object[std::string(dataplane::reasons[i].name)] = counters.reasons[i];
  }
  for (std::size_t i = 0; i < dataplane::events.size(); ++i) {
    object[std::string(dataplane::events[i].name)] = counters.events[i];
  }
  return object;
}

Json uto_report(const std::optional<UtoPolicy>& policy) {
  if (!policy) return nullptr;
  return {{"advertise_seconds", policy->advertise.count()},
          {"min_seconds", policy->min.count()},
          {"max_seconds", policy->max.count()},
          {"changeable", policy->changeable}};
}

Json status_report(Node& node, const Snapshot& now, const Presence& presence) {
  const config::Config& config = node.config();
  const auto listeners = node.kernel().listeners();
  Json services = Json::array();
  for (std::size_t i = 0; i < config.services.size(); ++i) {
    const config::Service& service = config.services[i];
    services.push_back(service_report(service, now.services[i].state));
    if (is_kernel(service))
      services.back()["listeners"] = listeners_report(listeners, service.name);
  }
  Json forwards = Json::array();
  for (const auto& forward : config.forwards) forwards.push_back(forward_report(forward));
  const runtime::Runtime* const engine = node.engine();
  return {{"version", version},
          {"state", presence.draining ? "draining" : "serving"},
          {"handover_version", SG_HANDOVER_VERSION},
          {"pid", getpid()},
          {"uptime_seconds", in_seconds(now.uptime)},
          {"config", text_or_null(presence.file)},
          {"interface", config.interface()},
          {"link_up", now.link_up},
          {"attach", to_string(node.gate().mode())},
          {"interfaces", interfaces_report(node.gate(), engine)},
          {"zero_copy", engine != nullptr && engine->zero_copy()},
          {"queues", engine ? engine->queues() : node.gate().interface().workers},
          {"services", std::move(services)},
          {"forwards", std::move(forwards)}};
}

Json stats_report(Node& node, const Snapshot& now, const std::string& service) {
  dataplane::Counters gate = service.empty() ? now.unassigned : dataplane::Counters{};
  Json services = Json::object();
  for (const ServiceSnapshot& one : now.services) {
    if (!service.empty() && one.name != service) continue;
    dataplane::add(gate, one.gate);
    services[one.name] = {{"stateless", one.state.stateless},
                          {"fastopen_pending", one.state.pending},
                          {"fastopen_limit", one.state.pending_limit}};
  }
  return {{"uptime_seconds", in_seconds(now.uptime)},
          {"gate", gate_report(gate)},
          {"engine", counters_report(now.engine)},
          {"runtime", counters_report(now.runtime)},
          {"kernel", counters_report(now.kernel)},
          {"usage",
           {{"connections", now.usage.connections},
            {"half_open", now.usage.half_open},
            {"time_wait", now.usage.time_wait},
            {"buffer_bytes", now.usage.buffer_bytes},
            {"frames", node.engine() ? node.engine()->frames_in_flight() : 0},
            {"gate_entries", node.gate().flow_entries()}}},
          {"services", std::move(services)}};
}

Json connections_report(Node& node, std::size_t limit, const engine::ConnectionFilter& filter) {
  const auto found =
      node.engine() ? node.engine()->connections(limit, filter) : engine::ConnectionList{};
  Json list = Json::array();
  for (const auto& one : found.reports) list.push_back(connection_report(node, one));
  return {{"total", found.matches}, {"connections", std::move(list)}};
}

Json sources_report(const Node& node, const SourceTable& table, const std::string& service,
                    std::size_t limit) {
  Json services = Json::array();
  for (const config::Service& one : node.config().services) {
    if (!service.empty() && one.name != service) continue;
    const engine::ServiceId id = node.id_of(one.name);
    Json prefixes = Json::array();
    for (const auto& [network, tally, only] : table.networks(id, limit)) {
      const Json source = only ? Json(only->to_string() + (only->is_v4() ? "" : "/64")) : Json();
      prefixes.push_back(
          {{"prefix", network.address.to_string() + (network.address.is_v4() ? "/24" : "/48")},
           {"only_source", source}});
      prefixes.back().update(tally_report(tally));
    }
    services.push_back({{"name", one.name}});
    services.back().update(tally_report(table.total(id)));
    services.back()["prefixes"] = std::move(prefixes);
  }
  return {{"window_seconds", in_seconds(std::chrono::steady_clock::now() - table.since())},
          {"services", std::move(services)}};
}

Json keys_report(const keys::Keyring& keyring, keys::WallTime now, bool reveal) {
  const auto [live, next_rotation] = keyring.fastopen(now);
  const auto fingerprint = [&](std::size_t place) {
    return place < live.size() ? Json(keys::fingerprint(live[place])) : Json();
  };
  const auto revealed = [&](std::size_t place) {
    return reveal && place < live.size() ? Json(keys::format_key(live[place])) : Json();
  };
  const char* const secret = keyring.shared() ? "secret_file" : "own_secret";
  return {{"source", next_rotation ? secret : "key_set"},
          {"secret_fingerprint", keys::fingerprint(keyring.secret())},
          {"secret_file_error", text_or_null(keyring.complaint())},
          {"primary_fingerprint", fingerprint(0)},
          {"backup_fingerprint", fingerprint(1)},
          {"retired_fingerprint", fingerprint(2)},
          {"next_rotation_seconds", next_rotation ? Json((*next_rotation - now).count()) : Json()},
          {"primary", revealed(0)},
          {"backup", revealed(1)}};
}

Json cache_report(const runtime::CacheContents& contents, keys::WallTime now) {
  Json cookies = Json::array();
  for (const auto& [local, remote, entry] : contents.cookies) {
    cookies.push_back(
        {{"local", local.to_string()},
         {"remote", remote.to_string()},
         {"cookie", text_or_null(keys::to_hex(std::span(entry.cookie).first(entry.length)))},
         {"option_kind", entry.experimental ? 254 : 34},
         {"mss_bytes", entry.mss == 0 ? Json() : Json(entry.mss)},
         {"rtt_seconds", entry.rtt == Duration{} ? Json() : Json(in_seconds(entry.rtt))}});
  }
  Json failures = Json::array();
  for (const runtime::FailureRecord& record : contents.failures) {
    failures.push_back(
        {{"local", record.local.to_string()},
         {"remote", record.remote.to_string()},
         {"cause", to_string(record.why)},
         {"failures", record.failures},
         {"blocked_seconds", std::max<std::int64_t>((record.blocked_until - now).count(), 0)}});
  }
  return {{"cookies", std::move(cookies)}, {"failures", std::move(failures)}};
}

Json trace_report(const Node& node, const dataplane::TraceEvent& event, std::uint64_t lost) {
  const dataplane::ReasonInfo& reason = dataplane::reasons.at(event.reason);
  Json events = Json::array();
  for (std::size_t bit = 0; bit < dataplane::events.size(); ++bit) {
    if ((event.events >> bit & 1) != 0) events.push_back(dataplane::events[bit].name);
  }
  return {{"time_seconds", in_seconds(event.time.time_since_epoch())},
          {"service", text_or_null(event.service ? node.name_of(*event.service).value_or("") : "")},
          {"queue", event.queue},
          {"outgoing", event.outgoing},
          {"local", event.flow.local.to_string()},
          {"remote", event.flow.remote.to_string()},
          {"flags", event.outgoing ? reply_letters(event.reason) : flag_letters(event.tcp_flags)},
          {"length_bytes", event.length},
          {"verdict", dataplane::to_string(reason.verdict)},
          {"reason", reason.name},
          {"events", std::move(events)},
          {"lost", lost},
          {"frame", text_or_null(keys::to_hex(event.frame))}};
}

}  // namespace syngate::daemon
