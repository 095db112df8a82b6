#include "syngate/host.hpp"

#include <mutex>
#include <set>
#include <thread>

#include "dataplane/dataplane.hpp"
#include "runtime/runtime.hpp"
#include "sys/error.hpp"

namespace syngate {
namespace {

constexpr std::chrono::milliseconds drain_poll{5};

std::unique_ptr<dataplane::Dataplane> attach_for_host(const HostOptions& options) {
  auto gate = std::make_unique<dataplane::Dataplane>(dataplane::GateSettings{
      .kernel_backend = false, .workers = dataplane::worker_count(std::vector{options.interface})});
  if (!options.vlans.empty()) gate->set_vlans(options.vlans);
  gate->attach(options.interface);
  return gate;
}

}  // namespace

class Host::State {
 public:
  explicit State(const HostOptions& options)
      : gate_(attach_for_host(options)),
        network_(*gate_),
        runtime_(network_, {.workers = options.workers}) {}

  ListenerId listen(const Service& service, const OnAccept& on_accept) {
    if (service.port == 0) throw sys::Error("listen on port 0", "a service needs a fixed port");
    const std::lock_guard lock(mutex_);
    ListenerId id = 0;
    while (listeners_.contains(id)) ++id;
    runtime_.listen(id, service.options,
                    [on_accept](const apps::WorkerContext& context, StreamPtr stream) {
                      on_accept(context.loop, std::move(stream));
                    });
    try {
      gate_->set_service(id, {.listen = {{service.address, service.port}},
                              .options = service.options,
                              .fastopen_pending = service.fastopen_pending,
                              .always_stateless = service.always_stateless});
    } catch (...) {
      runtime_.remove(id);
      throw;
    }
    listeners_.insert(id);
    return id;
  }

  void unlisten(ListenerId id) {
    const std::lock_guard lock(mutex_);
    if (listeners_.erase(id) == 0) return;
    gate_->remove_service(id);
    runtime_.remove(id);
  }

  void unlisten_all() {
    const std::lock_guard lock(mutex_);
    gate_->set_services({});
    runtime_.remove_all();
    listeners_.clear();
  }

  runtime::Runtime& runtime() { return runtime_; }

 private:
  std::unique_ptr<dataplane::Dataplane> gate_;
  runtime::NetworkFollower network_;
  runtime::Runtime runtime_;
  std::mutex mutex_;
  std::set<ListenerId> listeners_;
};

Host::Host(const HostOptions& options) : state_(std::make_unique<State>(options)) {}

Host::~Host() = default;

Host::ListenerId Host::listen(const Service& service, const OnAccept& on_accept) {
  return state_->listen(service, on_accept);
}

void Host::unlisten(ListenerId listener) { state_->unlisten(listener); }

unsigned Host::workers() const { return state_->runtime().queues(); }

void Host::post(unsigned worker, std::function<void(Loop&)> task) {
  state_->runtime().post(worker, std::move(task));
}

bool Host::drain(std::chrono::milliseconds limit) {
  state_->unlisten_all();
  const auto deadline = std::chrono::steady_clock::now() + limit;
  while (state_->runtime().usage().connections > 0) {
    if (std::chrono::steady_clock::now() >= deadline) return false;
    std::this_thread::sleep_for(drain_poll);
  }
  return true;
}

}  // namespace syngate
