#include "runtime/worker.hpp"

#include <algorithm>
#include <string>

#include "apps/socket_stream.hpp"
#include "dataplane/dataplane.hpp"

namespace syngate::runtime {
namespace {

using namespace std::chrono_literals;

// Nothing wakes a worker when the device has room again, so it asks: soon at first, and seldom if
// the device is stuck or down.
constexpr Duration shortest_retry = 20us;
constexpr Duration longest_retry = 10ms;
constexpr Duration last_resets_patience = 500ms;

}  // namespace

Worker::Worker(const Setup& setup, engine::WorkerId id)
    : id_(id),
      options_(setup.settings.workers),
      network_(setup.monitor, setup.view, setup.workers, counters_),
      device_(setup.dataplane, network_.egresses(), setup.view.interfaces.size(), id, *this,
              counters_),
      gate_(setup.dataplane.worker_tables(id)),
      engine_({id, setup.secret, setup.settings.limits}, {device_, *gate_, network_, setup.cookies},
              now()) {}

void Worker::start() {
  thread_ = sys::start_thread("syngate-" + std::to_string(id_), [this] { run(); });
  if (!options_.cpus.empty()) sys::pin_thread(thread_, options_.cpus[id_ % options_.cpus.size()]);
}

void Worker::request_stop() {
  post([this] { stopping_ = true; });
}

void Worker::join() {
  if (thread_.joinable()) thread_.join();
}

void Worker::run() {
  for (Time due = now(); !stopping_; due = work()) {
    if (due > now() && !device_.prepare_to_sleep()) due = now();
    if (wait(due)) counters_.add(Counter::worker_wakeups);
  }
  wind_up();
}

Loop::Time Worker::work() {
  engine_.set_time(now());
  engine_.set_host_congestion(host_congestion_.get(now()));
  const auto intake = device_.deliver(engine_, now());
  const bool dispatched = dispatch();
  engine_.advance(dispatched ? read_clock() : now());
  const auto outflow = device_.flush();
  memory_return_.observe();

  if (dispatched || intake != QueueDevice::Intake::none) poll_until_ = now() + options_.busy_poll;
  if (intake == QueueDevice::Intake::more_waiting || now() < poll_until_) return now();
  if (!outflow.refused && outflow.backlog == xsk::Backlog::none) {
    retry_pause_ = {};
    return engine_due();
  }
  retry_pause_ = outflow.progressed ? shortest_retry
                                    : std::clamp(2 * retry_pause_, shortest_retry, longest_retry);
  const Time retry = now() + retry_pause_;
  return outflow.refused ? retry : std::min(retry, engine_due());
}

Loop::Time Worker::engine_due() const {
  const Time due = engine_.deadline();
  if (!engine_.pacing() || due <= now() + Duration(1) || due == never) return coarsened(due);
  return std::chrono::ceil<PacingTicks>(due);
}

void Worker::wind_up() {
  remove_all();
  engine_.abort_all();
  engine_.advance(read_clock());
  end_sessions();
  for (const Time limit = now() + last_resets_patience; now() < limit;) {
    engine_.advance(read_clock());
    const auto outflow = device_.flush();
    // Closing the socket discards what the device has yet to send.
    const bool sent = outflow.backlog == xsk::Backlog::down || device_.outstanding() == 0;
    if (!outflow.refused && sent) break;
    std::this_thread::sleep_for(shortest_retry);
  }
}

StreamPtr Worker::connect(const Endpoint& remote, const ConnectOptions& options) {
  return engine_.connect(Runtime::no_service, remote, options);
}

void Worker::listen(engine::ServiceId id, const ListenOptions& options,
                    const apps::Application& backend) {
  outlets_.erase(id);
  auto listener = std::make_unique<Listener>(context(), backend);
  engine_.listen(id, options, *listener);
  listeners_[id] = std::move(listener);
}

Worker::Outlet::Outlet(Worker& worker, engine::ServiceId id, Forward settings)
    : forward(std::move(settings)),
      forwarder(
          worker.context(), forward.socket,
          [this, &worker, id] { return worker.engine_.connect(id, forward.to, forward.options); },
          forward.idle_timeout) {}

void Worker::forward(engine::ServiceId id, const Forward& forward) {
  remove(id);
  outlets_[id] = std::make_unique<Outlet>(*this, id, forward);
}

void Worker::adopt(engine::ServiceId id, sys::Fd socket, const Flow& flow) {
  const auto listener = listeners_.find(id);
  if (listener == listeners_.end()) return;
  app_counters_.add(apps::Counter::local_connections);
  listener->second->on_accept(apps::socket_stream(*this, std::move(socket), flow));
}

void Worker::set_uto(const engine::UtoPolicies& policies) {
  for (const auto& [id, policy] : policies) {
    const auto outlet = outlets_.find(id);
    if (outlet != outlets_.end()) outlet->second->forward.options.uto = policy;
  }
  engine_.set_uto(policies);
}

void Worker::remove(engine::ServiceId id) {
  if (listeners_.contains(id)) engine_.unlisten(id);
  listeners_.erase(id);
  outlets_.erase(id);
}

void Worker::remove_all() {
  while (!listeners_.empty()) remove(listeners_.begin()->first);
  outlets_.clear();
}

std::uint64_t Worker::counter(Counter id) const {
  switch (id) {
    case Counter::rx_ring_full: return device_.drops().rx_ring_full;
    case Counter::rx_dropped: return device_.drops().rx_other;
    case Counter::rx_no_buffer: return device_.drops().rx_no_buffer;
    case Counter::tx_dropped: return device_.drops().tx;
    default: return counters_[id];
  }
}

}  // namespace syngate::runtime
