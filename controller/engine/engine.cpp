#include "engine/engine.hpp"

#include "engine/core.hpp"

namespace syngate::engine {
namespace {

std::string_view state_of(const Connection& connection) {
  return (*connection.legs().begin())->tcb().state_name();
}

bool matches(const Connection& connection, const ConnectionFilter& filter) {
  const auto at_host = [&](const auto& leg) {
    return masked(leg->flow().remote.address, filter.host->length) == filter.host->address;
  };
  return filter.service.value_or(connection.service()) == connection.service() &&
         (filter.states.empty() || std::ranges::count(filter.states, state_of(connection)) > 0) &&
         (!filter.host || std::any_of(connection.legs().begin(), connection.legs().end(), at_host));
}

}  // namespace

Engine::Engine(const EngineSettings& settings, const Environment& environment, Instant now)
    : core_(std::make_unique<Core>(settings, environment, now)) {}

Engine::~Engine() = default;

void Engine::listen(ServiceId service, const ListenOptions& options, Acceptor& acceptor) {
  core_->resources().listeners.listen(service, options, acceptor);
}

void Engine::unlisten(ServiceId service) {
  if (!core_->resources().listeners.unlisten(service)) return;
  for (auto& connection : core_->connections()) {
    if (connection.service() == service && !connection.stream().accepted()) {
      connection.abort(StreamError::aborted);
    }
  }
}

StreamPtr Engine::connect(ServiceId id, const Endpoint& remote, const ConnectOptions& options) {
  return core_->opener().connect(id, remote, options);
}

void Engine::set_uto(const UtoPolicies& policies) {
  for (const auto& [id, policy] : policies) core_->resources().listeners.set_uto(id, policy);
  for (auto& connection : core_->connections()) {
    const auto found = policies.find(connection.service());
    if (found != policies.end()) connection.stream().follow_service_policy(found->second);
  }
}

void Engine::set_host_congestion(Congestion algorithm) {
  SYNGATE_CHECK(algorithm != Congestion::automatic);
  core_->resources().context.host_congestion = algorithm;
}

void Engine::abort_all() {
  for (auto& connection : core_->connections()) connection.abort(StreamError::aborted);
}

void Engine::free_spare_memory() {
  auto& resources = core_->resources();
  resources.context.pool.free_spares();
  SpareBlocks::free_all();
  resources.flows.shrink();
  resources.agenda.shrink();
}

void Engine::set_time(Instant now) {
  auto& context = core_->resources().context;
  context.now = std::max(context.now, now);
}

void Engine::receive(Bytes frame, Instant now) {
  set_time(now);
  core_->receive(frame);
}

void Engine::advance(Instant now) {
  set_time(now);
  core_->advance();
}

Instant Engine::deadline() const { return core_->deadline(); }

bool Engine::pacing() const {
  const auto& context = core_->resources().context;
  return context.paced_until > context.now;
}

const tcp::Counters& Engine::counters() const { return core_->resources().context.counters; }

Usage Engine::usage() const {
  const auto& resources = core_->resources();
  return {core_->connections().size(), resources.flows.half_open(), resources.flows.closed().size(),
          resources.context.pool.used_bytes()};
}

ConnectionList Engine::list(std::size_t most, const ConnectionFilter& filter) const {
  ConnectionList list;
  std::array<std::vector<const Connection*>, 3> ranks;
  for (const auto& connection : core_->connections()) {
    if (connection.legs().empty() || !matches(connection, filter)) continue;
    ++list.matches;
    auto& rank = ranks.at(static_cast<std::size_t>(listing_rank(state_of(connection))));
    if (rank.size() < most) rank.push_back(&connection);
  }
  for (const auto& rank : ranks) {
    for (const Connection* const connection : rank) {
      if (list.reports.size() < most) list.reports.push_back(connection->report());
    }
  }
  return list;
}

}  // namespace syngate::engine
