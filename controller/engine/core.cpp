#include "engine/core.hpp"

namespace syngate::engine {
namespace {

// A service that listens on a whole prefix can be reached at more addresses than are worth
// watching.
constexpr std::size_t most_watched_addresses = 4096;
// Turns in one advance(), so that frames are not left waiting behind a long queue.
constexpr int turns_at_once = 1024;
// How long a connection may stay silent in a full table.
constexpr Duration silence_allowed = std::chrono::seconds(5);
// A place is free only after a turn. With several, a flood does not take each before a client's
// next try.
constexpr int displaced_at_once = 32;

}  // namespace

Core::Core(const Settings& settings, const Environment& environment, Instant now)
    : limits_(settings.limits),
      worker_(settings.worker),
      environment_(environment),
      context_{now, tcp::PagePool(limits_.buffer_memory),
               std::max(static_cast<std::int64_t>(limits_.connection_buffer), tcp::page_size)},
      secrets_(settings.secret, settings.worker),
      responder_(context_, environment.device, limits_.resets_per_second),
      legs_(secrets_.flow_hash()),
      closed_(context_, environment_, responder_, secrets_.flow_hash(), limits_.time_wait),
      timeout_budget_(limits_.long_timeouts_per_peer),
      generation_(environment.network.generation()) {}

Core::~Core() {
  while (!all_.empty()) destroy(all_.front());
}

void Core::listen(ServiceId service, const ListenOptions& options, Acceptor& acceptor) {
  if (service >= listeners_.size()) listeners_.resize(service + std::size_t{1});
  listeners_[service].options = options;
  listeners_[service].acceptor = &acceptor;
}

void Core::unlisten(ServiceId service) {
  if (acceptor(service) == nullptr) return;
  listeners_[service].acceptor = nullptr;
  for (auto& connection : all_) {
    if (connection.service() == service && !connection.accepted()) connection.abort();
  }
}

Acceptor* Core::acceptor(ServiceId service) const {
  return service < listeners_.size() ? listeners_[service].acceptor : nullptr;
}

StreamPtr Core::connect(ServiceId id, const Endpoint& remote, const ConnectOptions& options) {
  const bool has_room =
      connection_count_ < limits_.connections && context_.pool.has_room_for_connection();
  auto& connection = make_connection(id, options, {{}, remote}, FlowRole::active);
  if (has_room) {
    connection.connect(options);
  } else {
    connection.fail(StreamError::exhausted);
  }
  return StreamPtr(&connection);
}

void Core::set_uto(const UtoPolicies& policies) {
  for (const auto& [id, policy] : policies) {
    if (id < listeners_.size()) listeners_[id].options.uto = policy;
  }
  for (auto& connection : all_) {
    const auto found = policies.find(connection.service());
    if (found != policies.end()) connection.follow_policy(found->second);
  }
}

void Core::abort_all() {
  for (auto& connection : all_) connection.abort();
}

void Core::free_spare_memory() {
  context_.pool.free_spares();
  SpareBlocks::free_all();
  legs_.shrink();
  closed_.shrink();
}

Connection& Core::make_connection(ServiceId service, const StreamOptions& options, const Flow& flow,
                                  FlowRole role) {
  auto* const connection = new Connection(*this, service, options, flow, role);
  all_.push_back(*connection);
  if (maybe_silent_ == all_.end()) --maybe_silent_;
  ++connection_count_;
  wake(*connection);
  return *connection;
}

void Core::destroy(Connection& connection) {
  if (maybe_silent_ == all_.iterator_to(connection)) ++maybe_silent_;
  --connection_count_;
  delete &connection;
}

// A connection never becomes silent again, so each is looked at once.
void Core::displace_silent() {
  for (int left = displaced_at_once; left > 0 && maybe_silent_ != all_.end(); ++maybe_silent_) {
    Connection& connection = *maybe_silent_;
    if (context_.now - connection.made_at() < silence_allowed) return;
    if (!connection.silent()) continue;
    context_.count(tcp::Counter::silent_displaced);
    connection.fail(StreamError::timed_out);
    wake(connection);
    --left;
  }
}

std::optional<Flow> Core::open_flow(const Address& local, const Endpoint& remote) {
  auto& network = environment_.network;
  if (network.ports_scarce()) closed_.free_a_port();
  auto port = network.lease_port(local);
  if (!port && closed_.free_a_port()) port = network.lease_port(local);
  if (!port) return std::nullopt;
  const Flow flow{{local, *port}, remote};
  if (legs_.find(flow) == nullptr && environment_.gate.adopt(flow)) return flow;
  network.return_port(flow.local);
  return std::nullopt;
}

void Core::insert(Leg& leg) { legs_.insert(leg); }

void Core::retire(Leg& leg) {
  if (std::exchange(leg.retired, true)) return;
  const auto& tcb = leg.tcb();
  const auto remains = tcb.remains();
  const bool could_reopen = leg.role() == FlowRole::passive &&
                            (tcb.ever_synchronized() || tcb.handshake().data_accepted > 0);
  set_pending(leg, Leg::Pending::none);
  legs_.erase(leg);
  if (leg.displaced && !tcb.ever_synchronized()) {
    if (could_reopen) leg.displaced->irs = remains.irs;  // A copy of that SYN stays refused.
    closed_.add(leg.flow(), leg.role(), *leg.displaced);
  } else if (remains.time_wait || could_reopen) {
    closed_.add(leg.flow(), leg.role(), remains);
  } else {
    closed_.release(leg.flow(), leg.role());
  }
}

void Core::set_pending(Leg& leg, Leg::Pending pending) {
  const bool begins = pending != Leg::Pending::none;
  const auto kind = begins ? pending : leg.pending;
  const auto step = [begins](auto& count) { return begins ? ++count : --count; };
  leg.pending = pending;
  if (kind == Leg::Pending::fastopen) step(half_open_fastopen_);
  if (kind == Leg::Pending::join) step(half_open_joins_);
  if (kind != Leg::Pending::handshake) return;
  const auto service = leg.owner().service();
  step(half_open_);
  environment_.gate.set_half_open(service, step(listeners_[service].half_open));
}

void Core::release_token(std::uint32_t token) {
  tokens_.erase(token);
  environment_.gate.release_token(token);
}

// An address that the host never had is one that it serves some other way, such as on loopback.
bool Core::withdrawn(const Address& local) {
  auto found = addresses_.find(local);
  if (found == addresses_.end()) {
    if (addresses_.size() == most_watched_addresses) return false;
    const bool present = environment_.network.has_address(local);
    found = addresses_.emplace(local, WatchedAddress{present, present}).first;
  }
  return found->second.seen && !found->second.present;
}

void Core::follow_network() {
  const auto generation = environment_.network.generation();
  if (std::exchange(generation_, generation) == generation) return;
  agenda_.wake_all(agenda_.waiting_for_network);
  bool changed = false;
  for (auto& [address, state] : addresses_) {
    const bool present = environment_.network.has_address(address);
    changed |= std::exchange(state.present, present) != present;
    state.seen |= present;
  }
  if (!changed) return;
  for (auto& connection : all_) {
    if (connection.session() == nullptr) continue;
    connection.on_addresses_changed();
    wake(connection);
  }
}

// The connection counts as ready throughout, so what its handler does needs no second turn.
void Core::serve(Connection& connection) {
  connection.queue_hook.unlink();
  const auto wait = connection.take_turn();
  connection.is_ready = false;
  switch (wait) {
    case Connection::Wait::nothing_left: return destroy(connection);
    case Connection::Wait::turn: wake(connection); break;
    case Connection::Wait::network: agenda_.waiting_for_network.push_back(connection); break;
    case Connection::Wait::memory:
      agenda_.waiting_for_memory.push_back(connection);
      starved_at_bytes_ = context_.pool.used_bytes();
      break;
    case Connection::Wait::event: break;
  }
  agenda_.set_timer(connection, std::max(connection.deadline(), context_.now + Duration(1)));
}

bool Core::memory_returned() const {
  return !agenda_.waiting_for_memory.empty() && context_.pool.used_bytes() < starved_at_bytes_;
}

void Core::advance() {
  follow_network();
  closed_.on_time();
  while (Connection* const connection = agenda_.take_timer(context_.now)) {
    connection->on_time();
    wake(*connection);
  }
  for (int turns = 0; turns < turns_at_once; ++turns) {
    if (agenda_.ready.empty() && memory_returned()) wake(agenda_.waiting_for_memory.front());
    if (agenda_.ready.empty()) break;
    auto& connection = agenda_.ready.front();
    const bool last = &connection == &agenda_.ready.back();
    serve(connection);
    if ((last || turns % 64 == 63) && !agenda_.ready.empty() && device_full()) break;
  }
}

Instant Core::deadline() const {
  const bool network_changed = generation_ != environment_.network.generation();
  if (!agenda_.ready.empty() || memory_returned() || network_changed) return context_.now;
  return std::min(agenda_.next_timer(), closed_.deadline());
}

Usage Core::usage() const {
  return {connection_count_, half_open_ + half_open_fastopen_ + half_open_joins_, closed_.size(),
          context_.pool.used_bytes()};
}

std::vector<ConnectionReport> Core::connections(std::size_t most) const {
  std::vector<ConnectionReport> reports;
  for (const auto& connection : all_) {
    if (reports.size() == most) break;
    if (connection.alive()) reports.push_back(connection.report());
  }
  return reports;
}

}  // namespace syngate::engine
