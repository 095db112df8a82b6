#include "dataplane/dataplane.hpp"

#include <bpf/bpf.h>
#include <fmt/core.h>

#include <algorithm>
#include <mutex>

#include "dataplane/key_banks.hpp"
#include "dataplane/maps.hpp"
#include "dataplane/programs.hpp"
#include "dataplane/route_table.hpp"
#include "dataplane/service_table.hpp"
#include "dataplane/sites.hpp"
#include "dataplane/worker_tables.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

bool has_kernel_service(const Services& services) {
  return std::ranges::any_of(services, [](const auto& one) { return one.second.kernel; });
}

void check_worker(engine::WorkerId worker) {
  if (worker < SG_MAX_QUEUES) return;
  throw sys::Error(fmt::format("start worker {}", worker),
                   fmt::format("the most is {}", SG_MAX_QUEUES),
                   "Use fewer channels (ethtool -L).");
}

}  // namespace

struct Dataplane::Parts {
  explicit Parts(const GateSettings& chosen) : settings(chosen), programs(chosen) {}

  void set_services(Services next) {
    if (has_kernel_service(next)) {
      if (!programs.obstacle().empty()) {
        throw sys::Error(fmt::format("backend = \"kernel\" cannot run: {}", programs.obstacle()));
      }
      sites.set_handoff(true);
    }
    services.set_services(std::move(next));
    if (!has_kernel_service(services.services())) sites.set_handoff(false);
  }

  std::mutex mutex;
  GateSettings settings;
  Programs programs;
  Maps maps{programs.object()};
  Generations generations{maps, programs.object(), settings.inheritance.get()};
  KeyBanks keys{maps};
  ServiceTable services{maps};
  DeviceTable devices{maps};
  RouteTable routes{maps};
  Sites sites{settings, programs, devices, services};
};

Dataplane::Dataplane(const GateSettings& settings) : parts_(std::make_unique<Parts>(settings)) {}

Dataplane::~Dataplane() = default;

void Dataplane::attach(const std::string& interface) {
  const std::lock_guard lock(parts_->mutex);
  parts_->sites.add(interface);
}

AttachMode Dataplane::mode() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->sites.first_mode();
}

std::vector<InterfaceState> Dataplane::interfaces() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->sites.states();
}

std::vector<int> Dataplane::interface_indices() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->sites.indices();
}

std::string Dataplane::kernel_backend_obstacle() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->programs.obstacle();
}

void Dataplane::refresh_host() {
  const std::lock_guard lock(parts_->mutex);
  parts_->sites.refresh();
}

void Dataplane::set_host(const HostFacts& host) {
  const std::lock_guard lock(parts_->mutex);
  parts_->services.set_host(host);
  parts_->devices.set_interface(0, host);
}

void Dataplane::follow_network(const sys::NetworkSnapshot& network) {
  const std::lock_guard lock(parts_->mutex);
  parts_->routes.follow(network, parts_->sites.indices(), parts_->services.host().addresses);
}

bool Dataplane::has_unlisted_addresses() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->routes.has_unlisted();
}

void Dataplane::set_tunnel_senders(const std::vector<Prefix>& senders) {
  const std::lock_guard lock(parts_->mutex);
  parts_->routes.set_tunnel_senders(senders);
}

void Dataplane::set_vlans(const std::optional<Vlans>& ids) {
  const std::lock_guard lock(parts_->mutex);
  parts_->devices.list_vlans(ids);
}

void Dataplane::set_services(const Services& services) {
  const std::lock_guard lock(parts_->mutex);
  parts_->set_services(services);
}

void Dataplane::set_service(ServiceId id, const Service& service) {
  const std::lock_guard lock(parts_->mutex);
  Services next = parts_->services.services();
  next[id] = service;
  parts_->set_services(std::move(next));
}

void Dataplane::remove_service(ServiceId id) {
  const std::lock_guard lock(parts_->mutex);
  Services next = parts_->services.services();
  if (next.erase(id) != 0) parts_->set_services(std::move(next));
}

void Dataplane::set_pending_limit(ServiceId id, std::uint32_t limit) {
  const std::lock_guard lock(parts_->mutex);
  parts_->services.set_pending_limit(id, limit);
}

void Dataplane::set_refusing(ServiceId id, bool on) {
  const std::lock_guard lock(parts_->mutex);
  parts_->services.set_refusing(id, on);
}

void Dataplane::set_uto(ServiceId id, const std::optional<UtoPolicy>& policy) {
  const std::lock_guard lock(parts_->mutex);
  parts_->services.set_uto(id, policy);
}

std::optional<UtoPolicy> Dataplane::uto(ServiceId id) const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->services.uto(id);
}

void Dataplane::set_keys(const GateKeys& keys, std::chrono::system_clock::time_point now) {
  const std::lock_guard lock(parts_->mutex);
  parts_->keys.set(keys, now);
}

void Dataplane::set_socket(unsigned queue, int socket, InterfaceId id) {
  const unsigned place = unsigned{id} * SG_MAX_QUEUES + queue;
  sys::check(bpf_map_update_elem(map("sg_sockets"), &place, &socket, BPF_ANY),
             fmt::format("send receive queue {} to its worker", queue));
}

void Dataplane::clear_socket(unsigned queue, InterfaceId id) {
  const unsigned place = unsigned{id} * SG_MAX_QUEUES + queue;
  bpf_map_delete_elem(map("sg_sockets"), &place);
}

void Dataplane::set_socket_limit(std::uint32_t frame_bytes, InterfaceId id) {
  publish(parts_->devices.entry(id).frame_limit, frame_bytes);
}

void Dataplane::set_zero_copy(bool on, InterfaceId id) {
  const std::lock_guard lock(parts_->mutex);
  // The next generation's sockets will be as this one's were, while this gate still replies.
  if (parts_->sites.phase() != Phase::yielding) publish(parts_->devices.entry(id).zero_copy, on);
}

std::unique_ptr<GateRing> Dataplane::open_ring(engine::WorkerId worker, std::uint32_t bytes) {
  check_worker(worker);
  auto ring = std::make_unique<GateRing>(
      map("sg_rings"), generations().own().number * SG_MAX_QUEUES + worker, bytes);
  const std::lock_guard lock(parts_->mutex);
  __u32& workers = parts_->maps.state().settings.workers;
  publish(workers, std::max(workers, worker + 1U));
  return ring;
}

std::unique_ptr<engine::GateTables> Dataplane::worker_tables(engine::WorkerId worker) {
  check_worker(worker);
  return std::make_unique<WorkerTables>(parts_->maps, worker);
}

Counters Dataplane::counters(std::optional<ServiceId> id) const {
  if (id && *id >= SG_MAX_SERVICES) return {};
  return parts_->maps.counters(id.value_or(SG_NO_SERVICE));
}

ServiceState Dataplane::state(ServiceId id) const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->services.state(id);
}

std::size_t Dataplane::flow_entries() const { return parts_->maps.flows().size(); }

std::unique_ptr<Trace> Dataplane::trace(const TraceFilter& filter) {
  return std::make_unique<Trace>(parts_->maps, filter);
}

void Dataplane::enter(Phase phase) {
  const std::lock_guard lock(parts_->mutex);
  parts_->sites.enter(phase);
}

std::map<std::string, unsigned> Dataplane::lend(sys::LentDescriptors& to) {
  const std::lock_guard lock(parts_->mutex);
  parts_->generations.lend(to);
  return parts_->sites.lend(to);
}

Generations& Dataplane::generations() { return parts_->generations; }

void Dataplane::carry_counters(ServiceId id, const Counters& earlier) {
  parts_->maps.carry_counters(id, earlier);
}

int Dataplane::program() const {
  const AttachMode in_use = mode();
  const std::lock_guard lock(parts_->mutex);
  return parts_->programs.gate(in_use);
}

const BpfObject& Dataplane::gate_object() const { return parts_->programs.object(); }

const BpfObject& Dataplane::handoff_object() const {
  if (const std::string why = kernel_backend_obstacle(); !why.empty()) throw sys::Error(why);
  return *parts_->programs.loaded_handoff();
}

int Dataplane::map(const char* name) const { return parts_->maps.fd(name); }

}  // namespace syngate::dataplane
