#include "daemon/metrics.hpp"

#include <fmt/core.h>
#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <algorithm>

#include "apps/http_head.hpp"
#include "daemon/version.hpp"
#include "sys/error.hpp"

namespace syngate::daemon {
namespace {

using prometheus::MetricFamily;
using prometheus::MetricType;
using Labels = std::vector<prometheus::ClientMetric::Label>;

class Families {
 public:
  Families& begin(MetricType type, std::string_view name, std::string_view help) {
    list_.push_back({fmt::format("syngate_{}", name), fmt::format("{}.", help), type, {}});
    return *this;
  }
  Families& gauge(std::string_view name, std::string_view help) {
    return begin(MetricType::Gauge, name, help);
  }
  template <class Number>
  void sample(Number value, Labels labels = {}) {
    prometheus::ClientMetric& metric = list_.back().metric.emplace_back();
    metric.label = std::move(labels);
    metric.counter.value = metric.gauge.value = static_cast<double>(value);
  }
  std::vector<MetricFamily> take() { return std::move(list_); }

 private:
  std::vector<MetricFamily> list_;
};

void add_gate(Families& families, const Snapshot& now) {
  std::vector<ServiceSnapshot> services = now.services;
  services.push_back({"", {}, now.unassigned});
  families.begin(MetricType::Counter, "gate_packets_total", "Packets by the gate's verdict");
  for (const ServiceSnapshot& service : services) {
    for (std::size_t i = 0; i < dataplane::reasons.size(); ++i) {
      const dataplane::ReasonInfo& reason = dataplane::reasons[i];
      families.sample(service.gate.reasons[i],
                      {{"service", service.name},
                       {"verdict", std::string(dataplane::to_string(reason.verdict))},
                       {"reason", std::string(reason.name)}});
    }
  }
  families.begin(MetricType::Counter, "gate_events_total", "What the gate noted about packets");
  for (const ServiceSnapshot& service : services) {
    for (std::size_t i = 0; i < dataplane::events.size(); ++i) {
      families.sample(service.gate.events[i], {{"service", service.name},
                                               {"event", std::string(dataplane::events[i].name)}});
    }
  }
}

void add_levels(Families& families, const Snapshot& now) {
  const auto by_service = [&](std::string_view name, std::string_view help, auto field) {
    families.gauge(name, help);
    for (const auto& one : now.services) families.sample(one.state.*field, {{"service", one.name}});
  };
  using State = dataplane::ServiceState;
  by_service("service_stateless", "1 while SYNs are answered with cookies", &State::stateless);
  families.gauge("service_obstructed", "1 while an obstacle leaves a service's SYNs to Linux");
  for (const auto& one : now.services) families.sample(one.obstructed, {{"service", one.name}});
  by_service("backend_down", "1 while a relay refuses new clients", &State::refusing);
  by_service("fastopen_pending", "Fast Open requests that are pending", &State::pending);
  by_service("fastopen_limit", "The limit of pending Fast Open requests", &State::pending_limit);

  const auto with_limit = [&](std::string_view name, std::string_view limit, std::string_view help,
                              auto field) {
    families.gauge(name, help).sample(now.usage.*field);
    families.gauge(limit, fmt::format("The limit of syngate_{}", name)).sample(now.capacity.*field);
  };
  using engine::Usage;
  with_limit("connections", "connections_limit", "The engine's connections", &Usage::connections);
  with_limit("half_open", "half_open_limit", "Handshakes in progress in the engine",
             &Usage::half_open);
  with_limit("time_wait", "time_wait_limit", "TIME-WAIT records", &Usage::time_wait);
  with_limit("buffer_bytes", "buffer_limit_bytes", "Memory in buffers", &Usage::buffer_bytes);

  families.gauge("build_info", "Always 1").sample(1, {{"version", std::string(version)}});
  families.gauge("uptime_seconds", "Time since the daemon started").sample(now.uptime.count());
  families.gauge("retired_processes", "Replaced processes that still serve connections")
      .sample(now.retired);
  families.gauge("link_up", "1 while every interface has a carrier").sample(now.link_up);
  families.gauge("attached_natively", "1 if the gate runs in the driver").sample(now.native);
  families.gauge("secret_file_usable", "0 while the secret file is missing or wrong")
      .sample(now.secret_file_usable);
  families.gauge("last_reload_succeeded", "0 if the last reload was refused")
      .sample(now.last_reload_succeeded);
}

std::vector<MetricFamily> families_of(const Snapshot& now) {
  Families families;
  add_gate(families, now);
  for (const auto& [group, counters] :
       {std::pair{"engine", &now.engine}, {"runtime", &now.runtime}, {"kernel", &now.kernel}}) {
    for (const auto& [name, help, value] : *counters) {
      families.begin(MetricType::Counter, fmt::format("{}_{}_total", group, name), help)
          .sample(value);
    }
  }
  add_levels(families, now);
  return families.take();
}

std::shared_ptr<const sys::Fd> open_metrics_socket(const Endpoint& endpoint) {
  const std::string action = "serve metrics on " + endpoint.to_string();
  const std::string remedy = "Change the metrics key; `ss -ltnp` shows who listens.";
  auto socket = std::make_shared<const sys::Fd>(sys::bind_listener(endpoint, action, remedy));
  sys::check(::listen(socket->get(), SOMAXCONN), action, remedy);
  return socket;
}

std::string http_reply(std::string_view status, std::string_view body, bool head_only) {
  return fmt::format(
      "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
      "Content-Length: {}\r\nConnection: close\r\n\r\n{}",
      status, body.size(), head_only ? "" : body);
}

std::string answer_scrape(std::string_view request,
                          const std::function<Snapshot()>& take_snapshot) {
  std::string line(request);
  if (std::ranges::count(line, ' ') == 1) line += " HTTP/1.0";  // As typed into netcat.
  const auto [method, target] = apps::parse_request_line(line).value_or(apps::HttpRequestLine{});
  const std::string path = target.substr(0, target.find('?'));
  const bool head = method == "HEAD";
  if ((method != "GET" && !head) || path != "/metrics") {
    return http_reply("404 Not Found", "There is only GET /metrics.\n", head);
  }
  try {
    const prometheus::TextSerializer serializer;
    return http_reply("200 OK", serializer.Serialize(families_of(take_snapshot())), head);
  } catch (const std::exception& error) {
    return http_reply("500 Internal Server Error", error.what(), head);
  }
}

}  // namespace

std::unique_ptr<RequestServer> serve_metrics(const Endpoint& address, Reactor& reactor,
                                             std::function<Snapshot()> take_snapshot,
                                             sys::Fd inherited) {
  const auto handler = [take_snapshot = std::move(take_snapshot)](auto request,
                                                                  const auto& client) {
    client->send(answer_scrape(request, take_snapshot));
  };
  return std::make_unique<RequestServer>(
      reactor,
      inherited ? std::make_shared<const sys::Fd>(std::move(inherited))
                : open_metrics_socket(address),
      RequestServer::Protocol{.end = "\r\n\r\n", .longest = 16'384, .handler = handler});
}

}  // namespace syngate::daemon
