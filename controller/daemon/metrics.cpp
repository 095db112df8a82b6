#include "daemon/metrics.hpp"

#include <fmt/core.h>
#include <prometheus/collectable.h>
#include <prometheus/exposer.h>
#include <prometheus/metric_family.h>

#include <future>

#include "daemon/version.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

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
  by_service("fastopen_pending", "Fast Open requests that are pending", &State::pending);
  by_service("fastopen_limit", "The limit of pending Fast Open requests", &State::pending_limit);

  const auto with_limit = [&](std::string_view name, std::string_view limit, std::string_view help,
                              auto field) {
    families.gauge(name, help).sample(now.usage.*field);
    families.gauge(limit, fmt::format("The limit of syngate_{}", name)).sample(now.capacity.*field);
  };
  using engine::Usage;
  with_limit("connections", "connections_limit", "The engine's connections", &Usage::connections);
  with_limit("half_open", "half_open_limit", "Stateful handshakes in progress", &Usage::half_open);
  with_limit("time_wait", "time_wait_limit", "TIME-WAIT records", &Usage::time_wait);
  with_limit("buffer_bytes", "buffer_limit_bytes", "Memory in buffers", &Usage::buffer_bytes);

  families.gauge("build_info", "Always 1").sample(1, {{"version", std::string(version)}});
  families.gauge("uptime_seconds", "Time since the daemon started").sample(now.uptime.count());
  families.gauge("link_up", "1 while the interface has a carrier").sample(now.link_up);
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

class Collector final : public prometheus::Collectable {
 public:
  Collector(Reactor& reactor, std::function<Snapshot()> take_snapshot)
      : reactor_(reactor), take_snapshot_(std::move(take_snapshot)) {}

  [[nodiscard]] std::vector<MetricFamily> Collect() const override {
    const auto task = std::make_shared<std::packaged_task<Snapshot()>>(take_snapshot_);
    std::future<Snapshot> snapshot = task->get_future();
    reactor_.post([task] { (*task)(); });
    // The control thread may be waiting for this one to end.
    if (snapshot.wait_for(std::chrono::seconds(3)) != std::future_status::ready) return {};
    try {
      return families_of(snapshot.get());
    } catch (const std::exception& error) {
      sys::log(sys::LogLevel::warning, "metrics: {}", error.what());
      return {};
    }
  }

 private:
  Reactor& reactor_;
  std::function<Snapshot()> take_snapshot_;
};

std::vector<std::string> server_options(const Endpoint& address) {
  // In CivetWeb's spelling, "+PORT" is every address of both families.
  return {"listening_ports",
          address.address == Address{} ? fmt::format("+{}", address.port) : address.to_string(),
          "num_threads",
          "4",
          "request_timeout_ms",
          "3000"};
}

}  // namespace

struct MetricsServer::Parts {
  std::shared_ptr<Collector> collector;
  prometheus::Exposer exposer;
};

MetricsServer::MetricsServer(const Endpoint& address, Reactor& reactor,
                             std::function<Snapshot()> take_snapshot) {
  auto collector = std::make_shared<Collector>(reactor, std::move(take_snapshot));
  try {
    parts_.reset(new Parts{collector, prometheus::Exposer(server_options(address))});
  } catch (const std::runtime_error&) {
    throw sys::Error("serve metrics on " + address.to_string(),
                     "the port is in use, or the address is not this host's",
                     "Change the metrics key; `ss -ltnp` shows who listens.");
  }
  parts_->exposer.RegisterCollectable(collector);
}

MetricsServer::~MetricsServer() = default;

}  // namespace syngate::daemon
