// What a Node passes to the next process, and takes from the one before it.
#include <future>
#include <latch>
#include <nlohmann/json.hpp>

#include "daemon/node.hpp"
#include "daemon/reports.hpp"
#include "sys/error.hpp"
#include "sys/identity.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

using dataplane::Phase;

std::string forward_socket_name(const Endpoint& listen) { return "forward/" + listen.to_string(); }

std::optional<UtoPolicy> policy_in(const Json& report) {
  if (report.is_null()) return std::nullopt;
  const auto seconds = [&](const char* name) {
    return std::chrono::seconds(report.at(name).get<std::int64_t>());
  };
  return UtoPolicy{seconds("advertise_seconds"), seconds("min_seconds"), seconds("max_seconds"),
                   report.at("changeable")};
}

/// By name, since another version may lack a counter, or have others.
dataplane::Counters gate_counters_in(const Json& report) {
  dataplane::Counters counters{};
  for (std::size_t i = 0; i < dataplane::reasons.size(); ++i) {
    counters.reasons[i] = report.value(dataplane::reasons[i].name, __u64{0});
  }
  for (std::size_t i = 0; i < dataplane::events.size(); ++i) {
    counters.events[i] = report.value(dataplane::events[i].name, __u64{0});
  }
  return counters;
}

}  // namespace

Json Node::offer(sys::LentDescriptors& descriptors) {
  enter(Phase::offered);
  const auto queues_for_xdp = gate_.lend(descriptors);
  kernel_->lend(descriptors);
  for (const auto& [listen, socket] : sockets_)
    descriptors[forward_socket_name(listen)] = socket->get();
  Json limits = Json::object();
  Json policies = Json::object();
  for (const std::string& name : live_limits_)
    limits[name] = gate_.state(ids_.at(name)).pending_limit;
  for (const std::string& name : live_policies_) policies[name] = uto_report(options_of(name).uto);
  return {{"namespace", sys::namespace_cookie()},
          {"interfaces", config_.interfaces},
          {"table_key", gate_.generations().table_key().words},
          {"queues_for_xdp", queues_for_xdp},
          {"ids", ids_},
          {"names", names_},
          {"last_id", last_id_},
          {"fastopen_limits", limits},
          {"uto_policies", policies}};
}

void Node::inherit(const config::Config& config, const Json& offer, sys::Descriptors& descriptors) {
  offer.at("ids").get_to(ids_);
  offer.at("names").get_to(names_);
  last_id_ = offer.at("last_id");
  for (const config::Forward& forward : config.forwards) {
    if (sys::Fd socket = sys::take(descriptors, forward_socket_name(forward.listen))) {
      sockets_[forward.listen] = std::make_shared<const sys::Fd>(std::move(socket));
    }
  }
}

void Node::carry_live_settings(const Json& offer) {
  for (const config::Service& service : config_.services) {
    const Json& limits = offer.at("fastopen_limits");
    if (limits.contains(service.name)) set_pending_limit(service.name, limits.at(service.name));
  }
  for (const auto& [name, policy] : offer.at("uto_policies").items()) {
    if (ids_.contains(name)) set_uto(name, policy_in(policy));
  }
}

Json Node::running_state() {
  dataplane::Counters unassigned = gate_.counters(std::nullopt);
  dataplane::add(unassigned, removed_services_);
  Json services = Json::object();
  for (const config::Service& service : config_.services) {
    const engine::ServiceId id = ids_.at(service.name);
    const dataplane::CookieState cookies = gate_.generations().cookie_state(id);
    services[service.name] = {{"stateless_until", cookies.stateless_until},
                              {"issued", cookies.issued},
                              {"gate", gate_report(gate_.counters(id))}};
  }
  return {{"services", std::move(services)}, {"unassigned", gate_report(unassigned)}};
}

void Node::merge_cookie_states(const Json& state) {
  for (const auto& [name, service] : state.at("services").items()) {
    if (!ids_.contains(name)) continue;
    gate_.generations().merge_cookie_state(ids_.at(name),
                                           {service.at("stateless_until"), service.at("issued")});
  }
}

void Node::carry_counters(const Json& state) {
  removed_services_ = gate_counters_in(state.at("unassigned"));
  for (const auto& [name, service] : state.at("services").items()) {
    const dataplane::Counters counters = gate_counters_in(service.at("gate"));
    if (std::ranges::count(config_.services, name, &config::Service::name) > 0) {
      gate_.carry_counters(ids_.at(name), counters);
    } else {
      dataplane::add(removed_services_, counters);
    }
  }
}

std::shared_ptr<void> Node::rest_workers() {
  if (!engine_) return nullptr;
  auto end = std::make_shared<std::promise<void>>();  // Dropping it makes the future ready.
  const auto resting = std::make_shared<std::latch>(engine_->queues());
  const std::shared_future<void> ended = end->get_future();
  for (unsigned worker = 0; worker < engine_->queues(); ++worker) {
    engine_->post(worker, [resting, ended](Loop&) {
      resting->count_down();
      ended.wait();
    });
  }
  resting->wait();
  return end;
}

void Node::enter(Phase next) {
  const Phase last = std::exchange(phase_, next);
  const auto step = [next](const std::function<void()>& work) {
    try {
      work();
    } catch (const sys::Error& error) {
      if (next != Phase::serving && next != Phase::retired) throw;
      sys::log_line(sys::LogLevel::error, error.what());
    }
  };
  if (next == Phase::retired) step([this] { retire(); });
  step([&] { gate_.enter(next); });
  step([&] { kernel_->enter(next); });
  if (last == Phase::switching) step([this] { install(config_, ids_, sockets_); });
  if (next == Phase::yielding && cache_store_) cache_store_->save();
  // The workers' sockets follow.
  if (next == Phase::yielding || next == Phase::serving) step([this] { network_->refresh(); });
}

void Node::share_host(bool on) {
  try {
    relays_->share_routing(on);
  } catch (const sys::Error& error) {
    sys::log_line(sys::LogLevel::warning, error.what());
  }
}

// The listeners stay, for the handshakes in progress. The new gate sends them no other.
void Node::retire() {
  relays_->share_routing(true);
  relays_->keep_only({});
  if (cache_store_) cache_store_->abandon();
  if (local_clients_) local_clients_->detach();
  for (const config::Forward& forward : config_.forwards) engine_->remove(ids_.at(forward.name));
  sockets_.clear();
}

}  // namespace syngate::daemon
