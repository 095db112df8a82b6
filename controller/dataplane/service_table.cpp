#include "dataplane/service_table.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "dataplane/convert.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

void check_pending_limit(std::uint32_t limit) {
  if (limit > SG_MAX_PENDING) {
    throw sys::Error(fmt::format("set a pending limit of {}", limit),
                     fmt::format("the most is {}", SG_MAX_PENDING));
  }
}

void check_bounds(const Services& services) {
  std::size_t prefixes = 0;
  for (const auto& [id, service] : services) {
    if (id >= SG_MAX_SERVICES) {
      throw sys::Error("set the services", fmt::format("the most is {}", SG_MAX_SERVICES));
    }
    check_pending_limit(service.fastopen_pending);
    prefixes += service.allow.size() + service.deny.size();
  }
  if (prefixes > SG_MAX_PREFIXES) {
    throw sys::Error("set the services",
                     fmt::format("`allow` and `deny` have more than {} prefixes", SG_MAX_PREFIXES));
  }
}

std::uint32_t flags_of(const Service& service) {
  const ListenOptions& options = service.options;
  const auto flag = [](bool on, sg_service_flag bit) { return on ? std::uint32_t{bit} : 0; };
  return flag(service.kernel, SG_SERVICE_KERNEL) |
         flag(service.always_stateless, SG_SERVICE_ALWAYS_STATELESS) |
         flag(options.fastopen, SG_SERVICE_FASTOPEN) |
         flag(!options.fastopen_cookie, SG_SERVICE_COOKIELESS) |
         flag(options.fastopen_early_reply, SG_SERVICE_EARLY_REPLY) |
         flag(options.mptcp.enabled, SG_SERVICE_MPTCP) |
         flag(options.uto.has_value(), SG_SERVICE_UTO);
}

std::uint32_t capable_flags_of(const MptcpOptions& mptcp) {
  std::uint32_t flags = SG_CAPABLE_SHA256;
  if (mptcp.checksum) flags |= SG_CAPABLE_CHECKSUM;
  if (!mptcp.join_initial) flags |= SG_CAPABLE_NO_JOINS;
  return flags;
}

void write_policy(sg_uto_policy& entry, const std::optional<UtoPolicy>& policy) {
  const sg_uto_policy next = policy ? to_gate(*policy) : sg_uto_policy{};
  publish(entry.advertise, next.advertise);
  publish(entry.lower_limit, next.lower_limit);
  publish(entry.upper_limit, next.upper_limit);
  publish(entry.changeable, next.changeable);
  publish(entry.field, next.field);
}

}  // namespace

ServiceTable::ServiceTable(const Maps& maps)
    : maps_(maps), directory_(maps), lists_(maps.fd("sg_prefixes")) {
  set_host({});
}

void ServiceTable::write(ServiceId id, const Service& service) const {
  write_policy(maps_.uto()[id], service.options.uto);
  const sg_settings& settings = maps_.state().settings;
  const __u64 syns = __u64{service.syn_rate_threshold} * settings.window;
  sg_service_config& config = maps_.state().services[id].config;
  publish(config.capable_flags, capable_flags_of(service.options.mptcp));
  publish(config.source_list, lists_.number_of(id));
  publish(config.pending_limit, service.fastopen_pending);
  publish(config.pending_timeout, maps_.to_jiffies(service.options.fastopen_timeout));
  publish(config.syns_per_window, (syns + settings.second - 1) / settings.second);
  publish(config.half_open_limit, service.half_open_threshold);
  publish(config.hold, maps_.to_jiffies(service.stateless_hold));
  publish(config.mss, service.options.mss != 0 ? service.options.mss : SG_ANY_MSS);
  publish(config.hop_limit, service.options.hop_limit);
  publish(config.traffic_class, (service.options.dscp & 0x3fU) << 2);
  publish(config.flags, flags_of(service) | (refusing_.contains(id) ? SG_SERVICE_REFUSING : 0U));
}

// Slots that an earlier service of this id left are not cleared: they time out.
void ServiceTable::start_afresh(ServiceId id) const {
  maps_.clear_counters(id);
  sg_service& entry = maps_.state().services[id];
  entry = {.config = entry.config};
}

void ServiceTable::set_services(Services services) {
  check_bounds(services);
  auto entries = Directory::plan(services, host_);
  lists_.update(services);
  for (const auto& [id, service] : services) {
    if (!services_.contains(id)) start_afresh(id);
    write(id, service);
  }
  directory_.apply(std::move(entries));
  services_ = std::move(services);
}

void ServiceTable::set_host(const HostFacts& host) {
  directory_.apply(Directory::plan(services_, host));
  __u32 common = ~__u32{0};
  for (const Address& broadcast : host.broadcasts) common &= v4_word_of(broadcast);
  sg_settings& settings = maps_.state().settings;
  publish(settings.broadcast_bits, common);
  host_ = host;
}

Service& ServiceTable::find(ServiceId id) {
  const auto found = services_.find(id);
  if (found == services_.end()) throw sys::Error(fmt::format("change service {}", id), ENOENT);
  return found->second;
}

void ServiceTable::set_pending_limit(ServiceId id, std::uint32_t limit) {
  check_pending_limit(limit);
  Service& service = find(id);
  service.fastopen_pending = limit;
  write(id, service);
}

void ServiceTable::set_refusing(ServiceId id, bool on) {
  refusing_.erase(id);
  if (on) refusing_.insert(id);
  if (const auto found = services_.find(id); found != services_.end()) write(id, found->second);
}

void ServiceTable::set_uto(ServiceId id, const std::optional<UtoPolicy>& policy) {
  // An id without a service is a forward's, whose policy only the engine acts on.
  if (!services_.contains(id)) {
    if (id < SG_MAX_SERVICES) write_policy(maps_.uto()[id], policy);
    return;
  }
  Service& service = find(id);
  service.options.uto = policy;
  write(id, service);
}

std::optional<UtoPolicy> ServiceTable::uto(ServiceId id) const {
  using std::chrono::seconds;
  if (id >= SG_MAX_SERVICES || maps_.uto()[id].field == 0) return std::nullopt;
  const sg_uto_policy& entry = maps_.uto()[id];
  return UtoPolicy{seconds(entry.advertise), seconds(entry.lower_limit), seconds(entry.upper_limit),
                   entry.changeable != 0};
}

ServiceState ServiceTable::state(ServiceId id) const {
  const auto found = services_.find(id);
  if (found == services_.end()) return {};
  sg_state& shared = maps_.state();
  return {
      .stateless = found->second.always_stateless ||
                   maps_.jiffies() < observe(shared.services[id].stateless_until),
      .pending = maps_.pending(id),
      .pending_limit = found->second.fastopen_pending,
      .half_open = observe(shared.loads[id].half_open),
      .refusing = refusing_.contains(id),
  };
}

}  // namespace syngate::dataplane
