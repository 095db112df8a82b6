#include "dataplane/worker_tables.hpp"

#include <utility>

#include "dataplane/convert.hpp"

namespace syngate::dataplane {
namespace {

bool is_live(const SharedTable::Entry& entry) { return (entry.value & SG_FLOW_LIVE) != 0; }

engine::WorkerId worker_of(const SharedTable::Entry& entry) { return entry.value & SG_FLOW_WORKER; }

}  // namespace

WorkerTables::WorkerTables(const Maps& maps, engine::WorkerId worker)
    : state_(maps.state()),
      table_(maps.flows()),
      worker_(worker),
      flows_on_port_(std::size(state_.ports)),
      half_open_(SG_MAX_SERVICES) {}

__u64 WorkerTables::hash_of(const Flow& flow) const {
  const sg_flow key = to_gate(flow);
  return sg_flow_hash(&state_.settings.table_key, &key);
}

__u64 WorkerTables::hash_of(std::uint32_t token) const {
  return sg_token_hash(&state_.settings.table_key, token);
}

std::uint16_t WorkerTables::value(unsigned state) const {
  return static_cast<std::uint16_t>(state | worker_);
}

SharedTable::Entry WorkerTables::mine(__u64 hash) const {
  return table_.find(hash, [this](const auto& entry) { return worker_of(entry) == worker_; });
}

// A flow may linger at one worker while it is live at another.
std::optional<engine::WorkerId> WorkerTables::owner_of(__u64 hash) const {
  auto entry = table_.find(hash, is_live);
  if (!entry) entry = table_.find(hash);
  return entry ? std::optional(worker_of(entry)) : std::nullopt;
}

bool WorkerTables::adopt(const Flow& flow) {
  const __u64 hash = hash_of(flow);
  if (const auto live = table_.find(hash, is_live)) return worker_of(live) == worker_;
  if (const auto lingering = mine(hash)) {
    SharedTable::change(hash, lingering, value(SG_FLOW_LIVE));
    return true;
  }
  if (!table_.add(hash, value(SG_FLOW_LIVE))) return false;
  const std::uint16_t port = htons(flow.local.port);
  if (flows_on_port_[port]++ == 0) std::atomic_ref(state_.ports[port]) += SG_PORT_HOLDER;
  return true;
}

void WorkerTables::linger(const Flow& flow) {
  const __u64 hash = hash_of(flow);
  if (const auto entry = mine(hash)) SharedTable::change(hash, entry, value(SG_FLOW_LINGERING));
}

void WorkerTables::release(const Flow& flow) {
  const __u64 hash = hash_of(flow);
  const auto entry = mine(hash);
  if (!entry) return;
  table_.remove(hash, entry);
  const std::uint16_t port = htons(flow.local.port);
  if (--flows_on_port_[port] == 0) std::atomic_ref(state_.ports[port]) -= SG_PORT_HOLDER;
}

std::optional<engine::WorkerId> WorkerTables::owner(const Flow& flow) {
  return owner_of(hash_of(flow));
}

// Adding first and looking afterwards means that of two workers in a race, at most one wins.
bool WorkerTables::claim_token(std::uint32_t token) {
  const __u64 hash = hash_of(token);
  const auto added = table_.add(hash, value(SG_FLOW_LIVE));
  if (!added) return false;
  if (!table_.find(hash, [&](const auto& entry) { return entry.word != added.word; })) return true;
  table_.remove(hash, added);
  return false;
}

void WorkerTables::release_token(std::uint32_t token) {
  const __u64 hash = hash_of(token);
  if (const auto entry = mine(hash)) table_.remove(hash, entry);
}

std::optional<engine::WorkerId> WorkerTables::token_owner(std::uint32_t token) {
  return owner_of(hash_of(token));
}

void WorkerTables::set_half_open(engine::ServiceId service, std::uint32_t count) {
  if (service >= SG_MAX_SERVICES || half_open_[service] == count) return;
  std::atomic_ref(state_.loads[service].half_open) +=
      count - std::exchange(half_open_[service], count);
}

}  // namespace syngate::dataplane
