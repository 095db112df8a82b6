#include "dataplane/dataplane.hpp"

#include <bpf/bpf.h>
#include <fmt/core.h>

#include <algorithm>
#include <mutex>

#include "dataplane/host.hpp"
#include "dataplane/key_banks.hpp"
#include "dataplane/maps.hpp"
#include "dataplane/programs.hpp"
#include "dataplane/service_table.hpp"
#include "dataplane/worker_tables.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

bool has_service(const Services& services, bool kernel) {
  return std::ranges::any_of(services,
                             [&](const auto& one) { return one.second.kernel == kernel; });
}

}  // namespace

struct Dataplane::Parts {
  /// Where the gate is attached. The socket keeps to that network namespace, whoever calls.
  struct Site {
    sys::Link link;
    sys::Netlink netlink{NETLINK_ROUTE};
    // The hand-off comes before the gate sends cookies, and goes after.
    std::optional<TcAttachment> handoff_egress;
    std::optional<TcAttachment> handoff;
    Attachment gate;
  };

  explicit Parts(const Settings& settings) : mode(settings.mode), programs(settings) {}

  void check_attachable(const Services& next) const {
    if (mode == AttachMode::tc && has_service(next, false)) {
      throw sys::Error("serve an engine service with attach = \"tc\"", "AF_XDP needs XDP",
                       "Use backend = \"kernel\", or another attach mode.");
    }
  }

  void add_handoff(Site& at) {
    if (at.handoff) return;
    const auto gate = mode == AttachMode::tc ? std::optional(programs.gate(mode)) : std::nullopt;
    at.handoff_egress.emplace(programs.handoff("sg_withhold"), at.link, TcPlace::egress);
    at.handoff.emplace(programs.handoff("sg_handoff"), at.link, TcPlace::handoff, gate);
  }

  void set_services(Services next) {
    if (site) check_attachable(next);
    if (has_service(next, true)) {
      if (!programs.obstacle().empty()) {
        throw sys::Error(fmt::format("backend = \"kernel\" cannot run: {}", programs.obstacle()));
      }
      if (site) add_handoff(*site);
    }
    services.set_services(std::move(next));
    if (site && !has_service(services.services(), true)) {
      site->handoff.reset();
      site->handoff_egress.reset();
    }
  }

  std::mutex mutex;
  AttachMode mode;
  Programs programs;
  Maps maps{programs.object()};
  KeyBanks keys{maps};
  ServiceTable services{maps};
  std::optional<Site> site;
};

Dataplane::Dataplane(const Settings& settings) : parts_(std::make_unique<Parts>(settings)) {
  set_vlans({});
}

Dataplane::~Dataplane() = default;

void Dataplane::attach(const std::string& interface) {
  const std::lock_guard lock(parts_->mutex);
  Parts& parts = *parts_;
  if (parts.site) throw sys::Error("attach to " + interface, "the gate is attached already");
  parts.check_attachable(parts.services.services());
  Parts::Site site{sys::find_link(interface)};
  parts.services.set_host(read_host(site.netlink, site.link.index));
  // At TC the hand-off's place is named by the gate's, so there it has to come second.
  const bool kernel = has_service(parts.services.services(), true);
  if (kernel && parts.mode != AttachMode::tc) parts.add_handoff(site);
  site.gate = attach_gate([&](AttachMode mode) { return parts.programs.gate(mode); }, site.link,
                          parts.mode);
  if (kernel) parts.add_handoff(site);
  parts.site = std::move(site);
}

AttachMode Dataplane::mode() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->site ? parts_->site->gate.mode : parts_->mode;
}

std::string Dataplane::fallback_reason() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->site ? parts_->site->gate.fallback_reason : "";
}

std::string Dataplane::kernel_backend_obstacle() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->programs.obstacle();
}

void Dataplane::refresh_host() {
  const std::lock_guard lock(parts_->mutex);
  if (auto& site = parts_->site) {
    parts_->services.set_host(read_host(site->netlink, site->link.index));
  }
}

void Dataplane::set_host(const Host& host) {
  const std::lock_guard lock(parts_->mutex);
  parts_->services.set_host(host);
}

void Dataplane::set_vlans(const std::vector<std::uint16_t>& ids) {
  std::array<bool, sizeof(sg_state::vlans)> served{true};  // Id 0 gives only a priority.
  for (const std::uint16_t id : ids) {
    if (id > SG_MAX_VLAN) {
      throw sys::Error(fmt::format("serve VLAN {}", id),
                       fmt::format("the last is {}", SG_MAX_VLAN));
    }
    served[id] = true;
  }
  const std::lock_guard lock(parts_->mutex);
  for (std::size_t id = 0; id < served.size(); ++id) {
    publish(parts_->maps.state().vlans[id], served[id]);
  }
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

void Dataplane::set_uto(ServiceId id, const std::optional<UtoPolicy>& policy) {
  const std::lock_guard lock(parts_->mutex);
  parts_->services.set_uto(id, policy);
}

std::optional<UtoPolicy> Dataplane::uto(ServiceId id) const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->services.uto(id);
}

void Dataplane::set_keys(const Keys& keys, std::chrono::system_clock::time_point now) {
  const std::lock_guard lock(parts_->mutex);
  parts_->keys.set(keys, now);
}

void Dataplane::set_socket(unsigned queue, int socket) {
  const auto action = fmt::format("send receive queue {} to its worker", queue);
  if (queue >= SG_MAX_QUEUES) {
    throw sys::Error(action, fmt::format("the gate serves {} queues", SG_MAX_QUEUES),
                     "Use fewer channels (ethtool -L).");
  }
  sys::check(bpf_map_update_elem(map("sg_sockets"), &queue, &socket, BPF_ANY), action);
}

void Dataplane::set_worker_limits(std::uint32_t frame_bytes, unsigned mtu) {
  const std::lock_guard lock(parts_->mutex);
  publish(parts_->maps.state().settings.frame_limit, frame_bytes);
  parts_->services.limit_mtu(mtu);
}

void Dataplane::set_zero_copy(bool on) { publish(parts_->maps.state().settings.zero_copy, on); }

std::unique_ptr<engine::GateTables> Dataplane::worker_tables(engine::WorkerId worker) {
  if (worker >= SG_MAX_QUEUES) {
    throw sys::Error(fmt::format("start worker {}", worker),
                     fmt::format("the most is {}", SG_MAX_QUEUES));
  }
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
