#include "daemon/local_clients.hpp"

#include <poll.h>

#include "apps/socket_options.hpp"
#include "daemon/relays.hpp"
#include "kernel/listeners.hpp"
#include "kernel/maps.hpp"
#include "syngate/abi/local.h"

namespace syngate::daemon {
namespace {

SYNGATE_EMBEDDED_BPF(local)

constexpr std::string_view serving_locally = "serve clients on this host";
/// While descriptors are used up, clients wait in the backlog.
constexpr std::chrono::milliseconds failure_pause{50};

/// Returns the port in network order, or 0 if the host lacks that family.
std::uint16_t open_door(bool v4, sys::Fd& door) {
  try {
    door = sys::bind_listener({loopback_address(v4), 0}, std::string(serving_locally),
                              "Bring `lo` up.");
  } catch (const sys::Error&) {
    if (v4) throw;
    return 0;
  }
  // Accepted sockets inherit these three.
  apps::set_reset_on_close(door.get(), true);
  apps::keep_urgent_data(door.get());
  apps::tune_tcp(door.get(), TCP_NODELAY, 1);
  sys::check(::listen(door.get(), SOMAXCONN), serving_locally);
  return htons(sys::local_endpoint(door.get()).value_or(Endpoint{}).port);
}

}  // namespace

LocalClients::LocalClients(const dataplane::Dataplane& gate, runtime::Runtime& engine)
    : engine_(engine), object_(local_object(), "the program for clients on this host") {
  object_.share_maps_of(gate.gate_object());
  object_.load();
  const sg_local_doors doors{{open_door(true, doors_[0]), open_door(false, doors_[1])}};
  kernel::put_entry(object_.map("sg_doors"), std::uint32_t{0}, doors, serving_locally);
  attachment_.emplace(object_.program("sg_local"),
                      sys::Link{.name = "lo", .index = sys::loopback_index},
                      dataplane::TcPlace::handoff);
  thread_ = sys::start_thread("syngate-local", [this] { accept_all(); });
}

LocalClients::~LocalClients() {
  stop_.ring();
  thread_.join();
}

void LocalClients::serve(const Services& services) {
  decltype(listens_) listens;
  std::set<Endpoint> backends;
  for (const auto& [id, service] : services) {
    for (const config::Listen& listen : service.listen) listens.emplace_back(listen, id);
    for (const Endpoint& target : relay_targets(service)) backends.insert(target);
  }
  const int table = object_.map("sg_backends");
  for (const Endpoint& backend : backends) {
    kernel::put_entry(table, kernel::to_abi(backend), std::uint8_t{1}, serving_locally);
    backends_.insert(backend);
  }
  for (const Endpoint& backend : backends_) {
    const sg_kernel_endpoint key = kernel::to_abi(backend);
    if (!backends.contains(backend)) bpf_map_delete_elem(table, &key);
  }
  backends_ = std::move(backends);
  const std::lock_guard lock(mutex_);
  listens_ = std::move(listens);
}

void LocalClients::accept_all() {
  for (;;) {
    std::array<pollfd, 3> waits{
        {{doors_[0].get(), POLLIN, 0}, {doors_[1].get(), POLLIN, 0}, {stop_.fd(), POLLIN, 0}}};
    bool well = ::poll(waits.data(), waits.size(), -1) >= 0;
    if (waits[2].revents != 0) return;
    for (std::size_t i = 0; i < doors_.size(); ++i) {
      if (waits[i].revents != 0 && !accept_one(doors_[i])) well = false;
    }
    if (!well) std::this_thread::sleep_for(failure_pause);
  }
}

// A client that connects to a door's own port matches no service, and is reset.
bool LocalClients::accept_one(const sys::Fd& door) {
  sys::Fd client(::accept4(door.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (!client) return !apps::is_exhaustion(errno);
  const auto local = sys::local_endpoint(client.get());
  const auto remote = sys::remote_endpoint(client.get());
  if (!local || !remote) return true;
  if (const auto id = service_at(*local)) engine_.adopt(*id, std::move(client), {*local, *remote});
  return true;
}

std::optional<engine::ServiceId> LocalClients::service_at(const Endpoint& local) {
  const std::lock_guard lock(mutex_);
  for (const auto& [listen, id] : listens_) {
    if (local.port >= listen.port && local.port <= listen.last() &&
        kernel::addresses_of(listen, {local.address}) == std::vector{local.address}) {
      return id;
    }
  }
  return std::nullopt;
}

}  // namespace syngate::daemon
