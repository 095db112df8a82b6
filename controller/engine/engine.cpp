#include "engine/engine.hpp"

#include "engine/core.hpp"

namespace syngate::engine {

Engine::Engine(const Settings& settings, const Environment& environment, Instant now)
    : core_(std::make_unique<Core>(settings, environment, now)) {}

Engine::~Engine() = default;

void Engine::listen(ServiceId service, const ListenOptions& options, Acceptor& acceptor) {
  core_->listen(service, options, acceptor);
}

void Engine::unlisten(ServiceId service) { core_->unlisten(service); }

StreamPtr Engine::connect(ServiceId id, const Endpoint& remote, const ConnectOptions& options) {
  return core_->connect(id, remote, options);
}

void Engine::set_uto(const UtoPolicies& policies) { core_->set_uto(policies); }

void Engine::abort_all() { core_->abort_all(); }

void Engine::free_spare_memory() { core_->free_spare_memory(); }

void Engine::set_time(Instant now) { core_->set_time(now); }

void Engine::receive(Bytes frame, Instant now) {
  core_->set_time(now);
  core_->receive(frame);
}

void Engine::advance(Instant now) {
  core_->set_time(now);
  core_->advance();
}

Instant Engine::deadline() const { return core_->deadline(); }

const tcp::Counters& Engine::counters() const { return core_->context().counters; }

Usage Engine::usage() const { return core_->usage(); }

std::vector<ConnectionReport> Engine::connections(std::size_t most) const {
  return core_->connections(most);
}

}  // namespace syngate::engine
