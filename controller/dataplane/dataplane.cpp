#include "dataplane/dataplane.hpp"

#include <bpf/bpf.h>
#include <fmt/core.h>

#include <algorithm>
#include <mutex>

#include "dataplane/key_banks.hpp"
#include "dataplane/maps.hpp"
#include "dataplane/programs.hpp"
#include "dataplane/service_table.hpp"
#include "dataplane/site.hpp"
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

  void set_host(const HostFacts& host) {
    services.set_host(host);
    devices.set_interface(0, host);
  }

  void set_services(Services next) {
    if (has_kernel_service(next)) {
      if (!programs.obstacle().empty()) {
        throw sys::Error(fmt::format("backend = \"kernel\" cannot run: {}", programs.obstacle()));
      }
      if (site) site->set_handoff(true);
    }
    services.set_services(std::move(next));
    if (site && !has_kernel_service(services.services())) site->set_handoff(false);
  }

  std::mutex mutex;
  GateSettings settings;
  Programs programs;
  Maps maps{programs.object()};
  KeyBanks keys{maps};
  ServiceTable services{maps};
  DeviceTable devices{maps};
  std::unique_ptr<Site> site;
};

Dataplane::Dataplane(const GateSettings& settings) : parts_(std::make_unique<Parts>(settings)) {}

Dataplane::~Dataplane() = default;

void Dataplane::attach(const std::string& interface) {
  const std::lock_guard lock(parts_->mutex);
  Parts& parts = *parts_;
  if (parts.site) throw sys::Error("attach to " + interface, "the gate is attached already");
  auto site = std::make_unique<Site>(interface, 0, parts.settings, parts.programs, parts.devices);
  parts.set_host(site->read_host());
  site->set_handoff(has_kernel_service(parts.services.services()));
  site->place_gate();
  parts.site = std::move(site);
}

AttachMode Dataplane::mode() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->site ? parts_->site->state().mode : parts_->settings.mode;
}

InterfaceState Dataplane::interface() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->site ? parts_->site->state() : InterfaceState{};
}

std::string Dataplane::kernel_backend_obstacle() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->programs.obstacle();
}

void Dataplane::refresh_host() {
  const std::lock_guard lock(parts_->mutex);
  if (!parts_->site) return;
  parts_->set_host(parts_->site->read_host());
  parts_->site->place_gate();
}

void Dataplane::set_host(const HostFacts& host) {
  const std::lock_guard lock(parts_->mutex);
  parts_->set_host(host);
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

void Dataplane::set_socket(unsigned queue, int socket) {
  sys::check(bpf_map_update_elem(map("sg_sockets"), &queue, &socket, BPF_ANY),
             fmt::format("send receive queue {} to its worker", queue));
}

void Dataplane::set_socket_limit(std::uint32_t frame_bytes) {
  publish(parts_->devices.entry(0).frame_limit, frame_bytes);
}

void Dataplane::set_zero_copy(bool on) { publish(parts_->devices.entry(0).zero_copy, on); }

std::unique_ptr<GateRing> Dataplane::open_ring(engine::WorkerId worker, std::uint32_t bytes) {
  check_worker(worker);
  auto ring = std::make_unique<GateRing>(map("sg_rings"), worker, bytes);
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
