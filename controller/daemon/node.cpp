#include "daemon/node.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <set>

#include "config/text.hpp"
#include "daemon/translate.hpp"
#include "runtime/counters.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

/// With no interface for this long, the daemon ends, so that its supervisor learns of it.
constexpr std::chrono::seconds longest_absence{15};

template <class List>
void append_zeros(std::vector<runtime::CounterValue>& values, const List& list) {
  for (const auto& counter : list) values.push_back({counter.name, counter.help});
}

template <class Entry>
auto* find_named(Entry& list, const std::string& name) {
  const auto found = std::ranges::find_if(list, [&](auto& entry) { return entry.name == name; });
  return found == list.end() ? nullptr : &*found;
}

[[noreturn]] void refuse_name(const std::string& name, const config::Config& config,
                              bool with_forwards) {
  std::vector<std::string_view> names;
  names.reserve(config.services.size());
  for (const auto& service : config.services) names.emplace_back(service.name);
  for (const auto& forward : config.forwards) {
    if (with_forwards) names.emplace_back(forward.name);
  }
  throw config::Error(fmt::format(
      "there is no service{} {}{}", with_forwards ? " or forward" : "", config::quote(name),
      names.empty() ? "" : "; the nearest is " + config::quote(config::nearest(name, names))));
}

}  // namespace

Node::Node(const config::Config& config, OnFailure on_failure,
           const std::shared_ptr<dataplane::Inheritance>& inheritance)
    : config_(config),
      on_failure_(std::move(on_failure)),
      phase_(inheritance ? dataplane::Phase::preparing : dataplane::Phase::serving),
      gate_(gate_settings(config, dataplane::worker_count(config.interfaces), inheritance)) {
  config_.services.clear();
  config_.forwards.clear();
  gate_.set_vlans(config.vlans);
  for (const std::string& name : config.interfaces) gate_.attach(name);
  // Only now is it certain that no other daemon owns the record of changed settings.
  kernel_.emplace(gate_, config.interface(), config.state_dir,
                  std::chrono::seconds(SG_MARK_RENEW_S),
                  inheritance ? &inheritance->descriptors : nullptr);
  if (std::ranges::any_of(config.services, config::is_kernel)) kernel_->load_conntrack();
  relays_.emplace(gate_, config.interface(), inheritance != nullptr);
}

runtime::Runtime& Node::start_engine() {
  if (!engine_) {
    if (!network_) network_.emplace(gate_);
    engine_.emplace(*network_, runtime::RuntimeSettings{config_.limits, config_.workers});
    cache_store_.emplace(engine_->cookie_cache(), config_.state_dir);
  }
  return *engine_;
}

Node::Ids Node::assign_ids(const config::Config& config) {
  std::set<engine::ServiceId> taken;
  for (const auto& [name, id] : ids_) taken.insert(id);
  Ids ids;
  const auto assign = [&](const std::string& name) {
    if (const auto held = ids_.find(name); held != ids_.end()) {
      ids.insert(*held);
      return;
    }
    // In turn, so that a removed service's connections keep their id for as long as possible.
    do {
      last_id_ = (last_id_ + 1) % SG_MAX_SERVICES;
    } while (!taken.insert(last_id_).second);
    ids[name] = last_id_;
    names_[last_id_] = name;
  };
  for (const auto& service : config.services) assign(service.name);
  for (const auto& forward : config.forwards) assign(forward.name);
  return ids;
}

Node::Sockets Node::open_sockets(const config::Config& config) const {
  Sockets sockets;
  for (const config::Forward& forward : config.forwards) {
    const auto held = sockets_.find(forward.listen);
    sockets[forward.listen] =
        held != sockets_.end() ? held->second : apps::open_forward_socket(forward.listen);
  }
  return sockets;
}

void Node::install(const config::Config& config, const Ids& ids, const Sockets& sockets) {
  // Whatever takes a service's connections is ready before the gate admits any.
  kernel_->apply(config.services, !config.tunnels.empty());
  dataplane::Services services;
  LocalClients::Services engine_services;
  for (const config::Service& service : config.services) {
    const engine::ServiceId id = ids.at(service.name);
    services[id] = gate_service(service);
    if (is_kernel(service)) continue;
    engine_->listen(id, service.options, relays_->backend(id, service));
    engine_services[id] = service;
  }
  relays_->keep_only(engine_services);
  serve_local_clients(engine_services);
  gate_.set_vlans(config.vlans);
  gate_.set_tunnel_senders(config.tunnels);
  gate_.set_services(services);
  engine::UtoPolicies policies;
  for (const auto& [id, service] : services) {
    if (!service.kernel) policies[id] = gate_.uto(id);
  }
  for (const config::Forward& forward : config.forwards) {
    const engine::ServiceId id = ids.at(forward.name);
    // The earlier gate would not know the flows that it opens.
    if (phase_ != dataplane::Phase::preparing) {
      engine_->forward(
          id, {sockets.at(forward.listen), forward.to, forward.options, forward.idle_timeout});
    }
    gate_.set_uto(id, forward.options.uto);
    policies[id] = gate_.uto(id);
  }
  if (!policies.empty()) engine_->set_uto(policies);
}

// The network's clients matter more, so a failure here is only a warning.
void Node::serve_local_clients(const LocalClients::Services& services) {
  if (services.empty()) return local_clients_.reset();
  try {
    if (!local_clients_) local_clients_.emplace(gate_, *engine_);
    local_clients_->serve(services);
  } catch (const sys::Error& error) {
    local_clients_.reset();
    sys::log(sys::LogLevel::warning, "clients on this host cannot reach the engine's services: {}",
             error.what());
  }
}

void Node::remove_unused(const Ids& ids, const config::Config& config) {
  if (!engine_) return;
  for (const auto& [name, id] : ids) {
    const config::Service* const service = find_named(config.services, name);
    const bool used =
        service != nullptr ? !is_kernel(*service) : find_named(config.forwards, name) != nullptr;
    if (!used) engine_->remove(id);
  }
}

void Node::apply(const config::Config& config) {
  Sockets sockets = open_sockets(config);
  if (!network_) network_.emplace(gate_);
  if (needs_engine(config)) start_engine();
  dataplane::Counters removed = removed_services_;
  for (const config::Service& service : config_.services) {
    if (!find_named(config.services, service.name))
      dataplane::add(removed, gate_.counters(ids_[service.name]));
  }
  Ids ids = assign_ids(config);
  try {
    install(config, ids, sockets);
  } catch (...) {
    install(config_, ids_, sockets_);
    remove_unused(ids, config_);
    throw;
  }
  remove_unused(ids_, config);
  config_ = config;
  ids_ = std::move(ids);
  sockets_ = std::move(sockets);
  removed_services_ = removed;
  live_limits_.clear();
  live_policies_.clear();
}

void Node::set_keys(const keys::Keyring& keyring, std::chrono::system_clock::time_point now) {
  const auto live = keyring.fastopen(std::chrono::floor<std::chrono::seconds>(now)).live;
  const auto handshake = [secret = keyring.secret()](std::int64_t epoch) {
    return keys::derive(secret, "handshake", epoch);
  };
  gate_.set_keys({live, handshake}, now);
  if (live == kernel_keys_) return;
  kernel_->set_fastopen_keys(live);
  kernel_keys_ = live;
}

void Node::set_pending_limit(const std::string& service, std::uint32_t limit) {
  gate_.set_pending_limit(service_id(service), limit);
  find_named(config_.services, service)->fastopen_pending = limit;
  live_limits_.insert(service);
}

void Node::set_uto(const std::string& name, const std::optional<UtoPolicy>& policy) {
  std::vector<config::Service> services = config_.services;
  config::Service* const service = find_named(services, name);
  if (service != nullptr) {
    service->options.uto = policy;
    kernel_->apply(services, !config_.tunnels.empty());
  }
  const engine::ServiceId id = ids_.at(name);
  gate_.set_uto(id, policy);
  options_of(name).uto = policy;
  live_policies_.insert(name);
  if (service == nullptr || !is_kernel(*service)) engine_->set_uto({{id, gate_.uto(id)}});
}

void Node::stop_accepting() {
  config::Config rest = config_;
  std::erase_if(rest.services, std::not_fn(config::is_kernel));
  rest.forwards.clear();
  apply(rest);
}

bool Node::hand_back() {
  const bool cookies_out = std::ranges::any_of(config_.services, [&](const auto& service) {
    return is_kernel(service) && gate_.state(ids_.at(service.name)).stateless;
  });
  kernel_->hand_back();
  return cookies_out;
}

void Node::tick() {
  if (phase_ != dataplane::Phase::serving) return;
  kernel_->tick();
  if (cache_store_) cache_store_->tick();
  follow_interfaces();
  relays_->tick();
  if (local_clients_) local_clients_->tick();
}

void Node::follow_interfaces() {
  network_->refresh();
  const auto now = std::chrono::steady_clock::now();
  if (std::ranges::any_of(gate_.interfaces(), &dataplane::InterfaceState::present))
    attached_at_ = now;
  if (now - attached_at_ < longest_absence) return;
  on_failure_(fmt::format("the interface {} is gone, and has not come back", config_.interface()));
}

StreamOptions& Node::options_of(const std::string& name) {
  if (auto* const service = find_named(config_.services, name)) return service->options;
  if (auto* const forward = find_named(config_.forwards, name)) return forward->options;
  refuse_name(name, config_, true);
}

engine::ServiceId Node::service_id(const std::string& name) const {
  if (!find_named(config_.services, name)) refuse_name(name, config_, false);
  return ids_.at(name);
}

engine::ServiceId Node::id_of(const std::string& name) const {
  const auto found = ids_.find(name);
  if (found == ids_.end()) refuse_name(name, config_, true);
  return found->second;
}

std::optional<std::string> Node::name_of(engine::ServiceId id) const {
  const auto found = names_.find(id);
  return found == names_.end() ? std::nullopt : std::optional(found->second);
}

Snapshot Node::snapshot() const {
  Snapshot now = worker_snapshot();
  now.unassigned = gate_.counters(std::nullopt);
  now.link_up = now.native = true;
  for (const dataplane::InterfaceState& interface : gate_.interfaces()) {
    now.link_up &= interface.link.carries_frames();
    now.native &= !interface.present || interface.mode == dataplane::AttachMode::native;
  }
  dataplane::add(now.unassigned, removed_services_);
  for (const config::Service& service : config_.services) {
    const engine::ServiceId id = ids_.at(service.name);
    now.services.push_back(
        {service.name, gate_.state(id), gate_.counters(id), kernel_->is_obstructed(service.name)});
  }
  return now;
}

Snapshot Node::worker_snapshot() const {
  Snapshot now;
  append_zeros(now.kernel, kernel_counter_list);
  const kernel::UtoCounters uto = kernel_->counters();
  for (std::size_t i = 0; i < uto.size(); ++i) now.kernel[i].value = uto[i];
  if (!engine_) {
    append_zeros(now.engine, tcp::counter_list);
    append_zeros(now.runtime, runtime::counter_list);
    append_zeros(now.runtime, apps::counter_list);
    return now;
  }
  const std::size_t workers = engine_->queues();
  const engine::Limits& limits = config_.limits;
  now.engine = engine_->engine_counters();
  now.runtime = engine_->counters();
  now.usage = engine_->usage();
  now.capacity = {workers * limits.connections, workers * limits.half_open,
                  workers * limits.time_wait, workers * limits.buffer_memory};
  return now;
}

runtime::CacheContents Node::cached_cookies() {
  return engine_ ? engine_->cookie_cache().contents() : runtime::CacheContents{};
}

void Node::flush_cookies() {
  // Removing the file needs no room on the disk.
  const std::string path = cache_path(config_.state_dir);
  if (::unlink(path.c_str()) != 0 && errno != ENOENT) throw sys::Error("remove " + path, errno);
  if (engine_) engine_->cookie_cache().flush();
}

}  // namespace syngate::daemon
