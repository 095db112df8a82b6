#include "runtime/runtime.hpp"

#include <algorithm>
#include <exception>
#include <future>
#include <mutex>

#include "dataplane/dataplane.hpp"
#include "runtime/worker.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"
#include "sys/random.hpp"

namespace syngate::runtime {
namespace {

using Workers = std::vector<std::unique_ptr<Worker>>;

bool carries_frames(const sys::Link& link) { return link.up && link.carrier; }

template <typename Id, std::size_t Size>
void sum_counters(const std::array<CounterInfo, Size>& list, const Workers& workers,
                  std::vector<CounterValue>& into) {
  for (std::size_t i = 0; i < Size; ++i) {
    into.push_back({list[i].name, list[i].help});
    for (const auto& worker : workers) into.back().value += worker->counter(static_cast<Id>(i));
  }
}

}  // namespace

Runtime::Runtime(dataplane::Dataplane& dataplane, RuntimeSettings settings)
    : dataplane_(dataplane), settings_(std::move(settings)) {
  const dataplane::InterfaceState interface = dataplane.interface();
  const sys::Link& link = interface.link;
  monitor_ = std::make_unique<sys::NetworkMonitor>(link.index);
  link_up_ = carries_frames(monitor_->snapshot().link);

  const Worker::Setup setup{settings_,
                            link,
                            interface.workers,
                            dataplane,
                            *monitor_,
                            cookies_,
                            sys::random_value<std::array<std::uint64_t, 2>>()};
  std::vector<QueueDevice*> devices;
  for (unsigned queue = 0; queue < interface.workers; ++queue) {
    workers_.push_back(std::make_unique<Worker>(setup, static_cast<engine::WorkerId>(queue)));
    devices.push_back(&workers_.back()->device());
  }
  for (QueueDevice* const device : devices) device->introduce(devices);
  bind_sockets([this](const auto& task) {
    for (const auto& worker : workers_) task(*worker);
  });
  try {
    for (const auto& worker : workers_) worker->start();
    on_network(monitor_->snapshot());
    monitor_->start([this](const sys::NetworkSnapshot& snapshot) { on_network(snapshot); });
  } catch (...) {
    stop();
    throw;
  }
}

Runtime::~Runtime() { stop(); }

// No worker may go while another can still hand it a frame.
void Runtime::stop() {
  monitor_->stop();
  for (const auto& worker : workers_) worker->request_stop();
  for (const auto& worker : workers_) worker->join();
}

void Runtime::on_network(const sys::NetworkSnapshot& snapshot) {
  const sys::Link& link = snapshot.link;
  if (snapshot.gone) {
    link_up_ = false;
    const auto cause = fmt::format("the interface {} is gone", link.name);
    return settings_.on_failure ? settings_.on_failure(cause)
                                : sys::log_line(sys::LogLevel::error, cause);
  }
  for (const auto& worker : workers_) {
    worker->post([&worker = *worker, snapshot] { worker.install(snapshot); });
  }
  if (link_up_.exchange(carries_frames(link)) != carries_frames(link)) {
    sys::log(sys::LogLevel::info, "{} is {}", link.name, link_up_ ? "up" : "down");
  }
  // Any change but a neighbour's gives new routes, an address on a VLAN device included.
  if (snapshot.routes == gate_routes_) return;
  follow_devices();
  gate_routes_ = snapshot.routes;
}

void Runtime::follow_devices() {
  const std::lock_guard lock(binding_mutex_);
  dataplane_.refresh_host();
  const auto plan = plan_sockets();
  if (binding_ == (plan ? std::optional(plan->binding) : std::nullopt)) return;
  bind_sockets([this](const auto& task) { on_each_worker(task); });
  if (const auto terms = dataplane_.interface().sockets; terms && !plan) {
    return sys::log(
        sys::LogLevel::warning,
        "{} now has {} receive queue(s) for {} worker(s), which serve them without AF_XDP "
        "and so more slowly. Restart syngate.",
        terms->link.name, terms->link.queues, workers_.size());
  }
  sys::log(sys::LogLevel::info, "the workers now use {}",
           af_xdp_ ? "new AF_XDP sockets" : "rings and packet sockets in place of AF_XDP");
}

// Each queue needs a worker for its socket.
std::optional<SocketPlan> Runtime::plan_sockets() const {
  const auto terms = dataplane_.interface().sockets;
  if (!terms || terms->link.queues != workers_.size()) return std::nullopt;
  return SocketPlan{
      terms->link, xsk::plan_binding(terms->link, terms->zero_copy && settings_.workers.zero_copy)};
}

void Runtime::bind_sockets(const std::function<void(const std::function<void(Worker&)>&)>& each) {
  auto plan = plan_sockets();
  binding_ = plan ? std::optional(plan->binding) : std::nullopt;
  zero_copy_ = false;
  const auto bind = [&](Worker& worker) {
    worker.device().bind(plan);
    if (plan && worker.device().socket()->zero_copy()) zero_copy_ = true;
  };
  try {
    each(bind);
  } catch (const sys::Error& error) {
    if (!plan) throw;
    sys::log(sys::LogLevel::warning,
             "the workers use rings and packet sockets, which are slower: {}", error.what());
    plan.reset();
    zero_copy_ = false;
    each(bind);
  }
  af_xdp_ = plan.has_value();
  dataplane_.set_zero_copy(zero_copy_);
}

void Runtime::on_each_worker(const std::function<void(Worker&)>& task) const {
  std::vector<std::future<void>> results;
  for (const auto& worker : workers_) {
    auto job = std::make_shared<std::packaged_task<void()>>([&] { task(*worker); });
    results.push_back(job->get_future());
    worker->post([job] { (*job)(); });
  }
  for (const auto& result : results) result.wait();
  for (auto& result : results) result.get();
}

void Runtime::listen(engine::ServiceId id, const ListenOptions& options,
                     const apps::Application& backend) {
  on_each_worker([&](Worker& worker) { worker.listen(id, options, backend); });
}

void Runtime::forward(engine::ServiceId id, const Forward& forward) {
  on_each_worker([&](Worker& worker) { worker.forward(id, forward); });
}

void Runtime::remove(engine::ServiceId id) {
  on_each_worker([&](Worker& worker) { worker.remove(id); });
}

void Runtime::remove_all() {
  on_each_worker([](Worker& worker) { worker.remove_all(); });
}

void Runtime::set_uto(const engine::UtoPolicies& policies) {
  on_each_worker([&](Worker& worker) { worker.set_uto(policies); });
}

void Runtime::dial(sys::Fd socket, const Endpoint& remote, const ConnectOptions& options,
                   apps::DialDone done) {
  Worker& worker = *workers_[next_dialler_++ % workers_.size()];
  // A task must be copyable.
  auto held = std::make_shared<sys::Fd>(std::move(socket));
  worker.post([&worker, held, remote, options, done = std::move(done)] {
    apps::dial(worker.context(), std::move(*held), worker.connect(remote, options), done);
  });
}

void Runtime::adopt(engine::ServiceId id, sys::Fd socket, const Flow& flow) {
  Worker& worker = *workers_[next_dialler_++ % workers_.size()];
  auto held = std::make_shared<sys::Fd>(std::move(socket));
  worker.post([&worker, id, held, flow] { worker.adopt(id, std::move(*held), flow); });
}

void Runtime::post(unsigned worker, std::function<void(Loop&)> task) {
  Worker& chosen = *workers_.at(worker);
  chosen.post([&chosen, task = std::move(task)] { task(chosen); });
}

unsigned Runtime::queues() const { return static_cast<unsigned>(workers_.size()); }

engine::Usage Runtime::usage() const {
  engine::Usage total;
  std::mutex mutex;
  on_each_worker([&](Worker& worker) {
    const engine::Usage usage = worker.engine().usage();
    const std::lock_guard lock(mutex);
    total.add(usage);
  });
  return total;
}

std::size_t Runtime::frames_in_flight() const {
  std::atomic<std::size_t> total = 0;
  on_each_worker([&](Worker& worker) { total += worker.device().outstanding(); });
  return total;
}

std::vector<engine::ConnectionReport> Runtime::connections(std::size_t most) const {
  std::vector<engine::ConnectionReport> all;
  std::mutex mutex;
  on_each_worker([&](Worker& worker) {
    auto reports = worker.engine().connections(most);
    const std::lock_guard lock(mutex);
    reports.resize(std::min(reports.size(), most - all.size()));
    std::ranges::move(reports, std::back_inserter(all));
  });
  return all;
}

std::vector<CounterValue> Runtime::engine_counters() const {
  std::vector<CounterValue> values;
  sum_counters<tcp::Counter>(tcp::counter_list, workers_, values);
  return values;
}

std::vector<CounterValue> Runtime::counters() const {
  std::vector<CounterValue> values;
  sum_counters<Counter>(counter_list, workers_, values);
  sum_counters<apps::Counter>(apps::counter_list, workers_, values);
  return values;
}

}  // namespace syngate::runtime
