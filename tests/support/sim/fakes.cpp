#include "sim/fakes.hpp"

#include <algorithm>

#include "frames/frames.hpp"

namespace syngate::sim {

using engine::FlowRole;
using engine::WorkerId;

wire::Mac mac_of(const Address& address) {
  const auto& bytes = address.bytes;
  return {0x02, bytes[11], bytes[12], bytes[13], bytes[14], bytes[15]};
}

bool FakeGateTables::adopt(const Flow& flow) {
  const auto found = tables_.flows.find(flow);
  if (found == tables_.flows.end()) {
    if (tables_.flows.size() >= tables_.flow_capacity) return false;
  } else if (!found->second.lingering) {
    violations_.push_back("adopt: the flow from " + flow.remote.to_string() + " is live already");
  }
  tables_.flows[flow] = {worker_};
  return true;
}

Tables::FlowEntry* FakeGateTables::own_entry(const Flow& flow, const char* operation) {
  const auto found = tables_.flows.find(flow);
  if (found != tables_.flows.end() && found->second.owner == worker_) return &found->second;
  violations_.push_back(std::string{operation} + ": the flow from " + flow.remote.to_string() +
                        " is not this worker's");
  return nullptr;
}

void FakeGateTables::linger(const Flow& flow) {
  if (auto* entry = own_entry(flow, "linger")) entry->lingering = true;
}

void FakeGateTables::release(const Flow& flow) {
  if (own_entry(flow, "release") != nullptr) tables_.flows.erase(flow);
}

std::optional<WorkerId> FakeGateTables::owner(const Flow& flow) {
  const auto found = tables_.flows.find(flow);
  if (found == tables_.flows.end()) return std::nullopt;
  return found->second.owner;
}

bool FakeGateTables::claim_token(std::uint32_t token) {
  return tables_.tokens.size() < tables_.token_capacity &&
         tables_.tokens.emplace(token, worker_).second;
}

void FakeGateTables::release_token(std::uint32_t token) {
  if (token_owner(token) == worker_) {
    tables_.tokens.erase(token);
  } else {
    violations_.emplace_back("release_token: the token is not this worker's");
  }
}

std::optional<WorkerId> FakeGateTables::token_owner(std::uint32_t token) {
  const auto found = tables_.tokens.find(token);
  if (found == tables_.tokens.end()) return std::nullopt;
  return found->second;
}

void FakeGateTables::set_half_open(engine::ServiceId service, std::uint32_t count) {
  if (count == 0) {
    tables_.half_open.erase({service, worker_});
  } else {
    tables_.half_open[{service, worker_}] = count;
  }
}

bool FakeNetwork::has_address(const Address& local) const {
  return std::ranges::find(addresses, local) != addresses.end();
}

std::optional<Address> FakeNetwork::source_for(const Address& remote) {
  for (const auto& address : addresses) {
    if (address.is_v4() == remote.is_v4()) return address;
  }
  return std::nullopt;
}

engine::NextHop FakeNetwork::next_hop(const Flow& flow, const wire::LinkHeader* back,
                                      engine::Solicit solicit) {
  if (back != nullptr && back->tag_count > 0) return {};
  if (solicit != engine::Solicit::no) ++solicitations;
  const Address& remote = flow.remote.address;
  if (const auto found = next_hops.find(remote); found != next_hops.end()) return found->second;
  return {engine::NextHop::State::ready, {mac_of(remote), mac_of(flow.local.address)}};
}

std::optional<std::uint16_t> FakeNetwork::lease_port(const Address& local) {
  constexpr std::uint16_t first = 1024;
  if (leased.size() >= std::min<std::size_t>(port_capacity, 65'536 - first)) return std::nullopt;
  while (next_port < first || !leased.insert({local, next_port}).second) ++next_port;
  return next_port++;
}

void FakeNetwork::return_port(const Endpoint& local) {
  if (leased.erase(local) == 0) {
    violations_.push_back("return_port: " + local.to_string() + " is not leased");
  }
}

std::optional<engine::CachedCookie> FakeCookieCache::find(const Address& local,
                                                          const Address& remote) {
  const auto found = entries.find({local, remote});
  if (found == entries.end()) return std::nullopt;
  return found->second;
}

void FakeCookieCache::store(const Address& local, const Address& remote,
                            const engine::CachedCookie& entry) {
  entries[{local, remote}] = entry;
}

bool FakeCookieCache::blocked(const Address& local, const Endpoint& remote) {
  return blocks.contains({local, remote});
}

void FakeCookieCache::note_failure(const Address& local, const Endpoint& remote,
                                   engine::FastOpenFailure why) {
  blocks.emplace(local, remote);
  failures.push_back(why);
}

void FakeCookieCache::note_success(const Address& local, const Endpoint& remote) {
  blocks.erase({local, remote});
  ++successes;
}

MutableBytes FakeDevice::frame() {
  constexpr std::size_t largest_link_header = 22;
  if (rings_.sent.size() >= rings_.send_capacity) return {};
  const std::size_t size = network_.link_mtu + largest_link_header;
  // Not zeros: a ring's frames hold old bytes, so a builder must write every field.
  if (room_.size() != size) room_ = Frame(size, 0xa5);
  return room_;
}

void FakeDevice::send(std::size_t length) {
  if (length > room_.size() || rings_.sent.size() >= rings_.send_capacity) {
    violations_.emplace_back("send: more than frame() had room for");
    return;
  }
  rings_.sent.emplace_back(room_.data(), room_.data() + length);
}

void FakeDevice::send_large(const wire::LargeFrame& frame) {
  if (!rings_.tso || rings_.sent.size() >= rings_.send_capacity) {
    violations_.emplace_back("send_large: the device does not take it");
    return;
  }
  Frame whole(frame.headers.begin(), frame.headers.end());
  for (const Bytes piece : frame.payload) whole.insert(whole.end(), piece.begin(), piece.end());
  // Finishing the checksum as a device does lets parse() check the part that the engine wrote.
  std::uint64_t sum = 0;
  for (std::size_t at = frame.tcp_offset; at < whole.size(); ++at) {
    sum += at % 2 == 0 ? whole[at] * 256U : whole[at];
  }
  const auto checksum = 0xffff - sum % 0xffff;
  whole[frame.tcp_offset + 16U] = static_cast<std::uint8_t>(checksum >> 8);
  whole[frame.tcp_offset + 17U] = static_cast<std::uint8_t>(checksum);

  frames::Segment segment = frames::parse(whole);
  const frames::Buffer payload = std::move(segment.payload);
  const std::uint8_t flags = segment.flags;
  if ((flags & (frames::syn | frames::rst | frames::urg | frames::cwr)) != 0 ||
      whole.size() > 0xffff || frame.headers.size() + frame.segment_size > room_.size()) {
    violations_.emplace_back("send_large: a frame that cannot be cut up");
  }
  for (frames::View rest = payload; !rest.empty(); segment.seq += frame.segment_size) {
    const auto part = rest.first(std::min<std::size_t>(rest.size(), frame.segment_size));
    rest = rest.subspan(part.size());
    segment.payload.assign(part.begin(), part.end());
    segment.flags =
        rest.empty() ? flags : flags & static_cast<std::uint8_t>(~(frames::psh | frames::fin));
    rings_.sent.push_back(frames::build(segment));
  }
}

bool FakeDevice::hand_over(WorkerId owner, Bytes frame) {
  auto& ring = rings_.handed_over.at(owner);
  if (ring.size() >= rings_.hand_over_capacity) return false;
  ring.emplace_back(frame.begin(), frame.end());
  return true;
}

}  // namespace syngate::sim
