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

std::optional<std::pair<int, xsk::Binding>> terms_of(const std::optional<SocketPlan>& plan) {
  if (!plan) return std::nullopt;
  return std::pair(plan->link.index, plan->binding);
}

template <typename Id, std::size_t Size>
void sum_counters(const std::array<CounterInfo, Size>& list, const Workers& workers,
                  std::vector<CounterValue>& into) {
  for (std::size_t i = 0; i < Size; ++i) {
    into.push_back({list[i].name, list[i].help});
    for (const auto& worker : workers) into.back().value += worker->counter(static_cast<Id>(i));
  }
}

}  // namespace

Runtime::Runtime(NetworkFollower& network, RuntimeSettings settings)
    : network_(network),
      dataplane_(network.gate()),
      settings_(std::move(settings)),
      view_(network.view()) {
  const std::vector<dataplane::InterfaceState> interfaces = dataplane_.interfaces();
  const unsigned count =
      std::ranges::max(interfaces, {}, &dataplane::InterfaceState::workers).workers;
  const Worker::Setup setup{settings_,
                            view_,
                            count,
                            dataplane_,
                            network.monitor(),
                            cookies_,
                            sys::random_value<std::array<std::uint64_t, 2>>()};
  std::vector<QueueDevice*> devices;
  for (unsigned queue = 0; queue < count; ++queue) {
    workers_.push_back(std::make_unique<Worker>(setup, static_cast<engine::WorkerId>(queue)));
    devices.push_back(&workers_.back()->device());
  }
  for (QueueDevice* const device : devices) device->introduce(devices);
  dataplane::InterfaceId id = 0;
  for (const dataplane::InterfaceState& interface : interfaces) {
    bind_sockets(id, plan_sockets(id, interface), [this](const auto& task) {
      for (const auto& worker : workers_) task(*worker);
    });
    ++id;
  }
  try {
    for (const auto& worker : workers_) worker->start();
    network_.subscribe([this](const NetworkView& view) { on_network(view); });
  } catch (...) {
    stop();
    throw;
  }
}

Runtime::~Runtime() { stop(); }

// No worker may go while another can still hand it a frame.
void Runtime::stop() {
  network_.subscribe({});
  for (const auto& worker : workers_) worker->request_stop();
  for (const auto& worker : workers_) worker->join();
}

void Runtime::on_network(const NetworkView& view) {
  if (view != view_) {
    view_ = view;
    for (const auto& worker : workers_) {
      worker->post([&worker = *worker, view] { worker.install(view); });
    }
  }
  dataplane::InterfaceId id = 0;
  for (const auto& interface : dataplane_.interfaces()) follow_sockets(id++, interface);
}

void Runtime::follow_sockets(dataplane::InterfaceId id,
                             const dataplane::InterfaceState& interface) {
  const auto plan = plan_sockets(id, interface);
  if (sockets_[id].tried == terms_of(plan)) return;
  bind_sockets(id, plan, [this](const auto& task) { on_each_worker(task); });
  if (!interface.present) return;
  if (const auto& terms = interface.sockets; terms && terms->link.queues > workers_.size()) {
    return sys::log(
        sys::LogLevel::warning,
        "{} now has {} receive queue(s) for {} worker(s), which serve them without AF_XDP "
        "and so more slowly. Restart syngate.",
        terms->link.name, terms->link.queues, workers_.size());
  }
  sys::log(sys::LogLevel::info, "on {} the workers now use {}", interface.link.name,
           uses_af_xdp(id) ? "new AF_XDP sockets" : "rings and packet sockets in place of AF_XDP");
}

// Each queue needs a worker for its socket, and no socket can be opened on a device that is down.
std::optional<SocketPlan> Runtime::plan_sockets(dataplane::InterfaceId id,
                                                const dataplane::InterfaceState& interface) const {
  const auto& terms = interface.sockets;
  if (!terms || terms->link.queues > workers_.size()) return std::nullopt;
  SocketPlan plan{terms->link,
                  xsk::plan_binding(terms->link, terms->zero_copy && settings_.workers.zero_copy)};
  if (!terms->link.up && sockets_[id].tried != terms_of(plan)) return std::nullopt;
  return plan;
}

void Runtime::bind_sockets(dataplane::InterfaceId id, std::optional<SocketPlan> plan,
                           const Each& each) {
  Sockets& sockets = sockets_[id];
  sockets.tried = terms_of(plan);
  sockets.zero_copy = false;
  const auto bind = [&](Worker& worker) {
    if (!plan) worker.device().empty_socket(id, worker.engine(), worker.now());
    if (worker.device().bind(id, plan)) sockets.zero_copy = true;
  };
  try {
    each(bind);
  } catch (const sys::Error& error) {
    if (!plan) throw;
    sys::log(sys::LogLevel::warning,
             "the workers use rings and packet sockets, which are slower: {}", error.what());
    plan.reset();
    sockets.zero_copy = false;
    each(bind);
  }
  sockets.af_xdp = plan.has_value();
  dataplane_.set_zero_copy(sockets.zero_copy, id);
}

bool Runtime::zero_copy() const {
  return std::ranges::any_of(sockets_, [](const Sockets& one) { return one.zero_copy.load(); });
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

std::size_t Runtime::sessions() const {
  std::atomic<std::size_t> total = 0;
  on_each_worker([&](Worker& worker) { total += worker.session_count(); });
  return total;
}

std::size_t Runtime::frames_in_flight() const {
  std::atomic<std::size_t> total = 0;
  on_each_worker([&](Worker& worker) { total += worker.device().outstanding(); });
  return total;
}

engine::ConnectionList Runtime::connections(std::size_t most,
                                            const engine::ConnectionFilter& filter) const {
  engine::ConnectionList all;
  std::mutex mutex;
  on_each_worker([&](Worker& worker) {
    auto list = worker.engine().list(most, filter);
    const std::lock_guard lock(mutex);
    all.matches += list.matches;
    std::ranges::move(list.reports, std::back_inserter(all.reports));
  });
  std::ranges::sort(all.reports, {}, [](const engine::ConnectionReport& report) {
    return std::pair(engine::listing_rank(report.subflows.front().state), -report.age);
  });
  all.reports.resize(std::min(all.reports.size(), most));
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
