#include "sim/gate.hpp"

#include <arpa/inet.h>

#include <algorithm>
#include <cstring>

#include "sim/notation.hpp"
#include "sim/random.hpp"
#include "syngate/abi/cookie.h"

namespace syngate::sim {
namespace {

namespace option = frames::option;
using frames::Buffer;

enum Subtype : unsigned { subtype_capable, subtype_join, subtype_dss };

sg_flow gate_flow(const Endpoint& remote, const Endpoint& local) {
  sg_flow flow{
      {}, htons(remote.port) | std::uint32_t{htons(local.port)} << 16, !local.address.is_v4()};
  const std::size_t size = flow.v6 != 0 ? 16 : 4;
  auto* words = reinterpret_cast<std::uint8_t*>(flow.addresses);
  std::memcpy(words, &remote.address.bytes[16 - size], size);
  std::memcpy(words + size, &local.address.bytes[16 - size], size);
  return flow;
}

std::uint64_t phase_at(Instant now) {
  const auto milliseconds = static_cast<std::uint64_t>(now.time_since_epoch().count() / 1000);
  return milliseconds * ((1ULL << SG_PHASE_SHIFT) / (1000 * SG_EPOCH_SECONDS));
}

std::optional<Buffer> sized_option(const frames::Segment& segment, std::uint8_t kind,
                                   std::size_t size) {
  for (auto& body : find_options(segment.options, kind)) {
    if (body.size() == size) return std::move(body);
  }
  return std::nullopt;
}

struct FastOpenOffer {
  Buffer cookie;
  bool experimental = false;
};

std::optional<FastOpenOffer> fastopen_offer(const frames::Segment& segment) {
  std::optional<FastOpenOffer> offer;
  for (auto& body : find_options(segment.options, option::kind_fastopen)) offer = {body};
  for (auto& body : find_options(segment.options, option::kind_experiment)) {
    if (body.size() >= 2 && frames::read<std::uint16_t>(body, 0) == 0xf989) {
      offer = {frames::slice(body, 2, body.size() - 2), true};
    }
  }
  const std::size_t size = offer ? offer->cookie.size() : 0;
  return size % 2 != 0 || size == 2 || size > 16 ? std::nullopt : offer;
}

bool offers_mptcp(const frames::Segment& segment) {
  const auto body = find_mptcp(segment.options, subtype_capable);
  return body && body->size() == 2 && (*body)[0] >= 1 && ((*body)[1] & 0x41) == 0x01;
}

// Where a DSS mapping puts the segment in its subflow; 1 without one.
std::uint32_t subflow_offset(const frames::Segment& segment) {
  const auto body = find_mptcp(segment.options, subtype_dss);
  if (!body || body->size() < 2 || ((*body)[1] & 0x04) == 0) return 1;
  const unsigned flags = (*body)[1];
  const std::size_t ack_size = (flags & 0x01) == 0 ? 0 : (flags & 0x02) != 0 ? 8 : 4;
  const std::size_t at = 2 + ack_size + ((flags & 0x08) != 0 ? 8 : 4);
  return body->size() < at + 6 ? 1 : std::max(frames::read<std::uint32_t>(*body, at), 1U);
}

Buffer uto_option(std::chrono::seconds timeout) {
  const auto count = timeout.count();
  return option::uto(
      static_cast<std::uint16_t>(count > 0x7fff ? 0x8000 | (count + 59) / 60 : count));
}

}  // namespace

struct Gate::Job {
  Bytes frame;
  const frames::Segment& segment;
  const ListenOptions& service;
  Instant now;
  sg_admission admission{};
  std::uint32_t timestamp = 0;

  [[nodiscard]] bool has(sg_admission_flag flag) const { return (admission.flags & flag) != 0; }
  void set(sg_admission_flag flag) { admission.flags |= static_cast<std::uint8_t>(flag); }
  [[nodiscard]] std::uint32_t epoch() const {
    return static_cast<std::uint32_t>(phase_at(now) >> SG_PHASE_SHIFT);
  }
  Verdict admit(sg_admission_kind kind) {
    admission.kind = static_cast<std::uint8_t>(kind);
    return {admitted(admission, frame)};
  }
};

Frame admitted(sg_admission admission, Bytes frame) {
  admission.mark = htons(SG_ADMISSION_MARK);
  Frame whole(sizeof admission + frame.size());
  std::memcpy(whole.data(), &admission, sizeof admission);
  std::ranges::copy(frame, whole.begin() + sizeof admission);
  return whole;
}

Buffer Gate::fastopen_cookie(const Address& client, const Address& server) const {
  const sg_sipkey key{seed_, 0};
  const sg_sipstate state = sg_sip_start(&key);
  const sg_flow flow = gate_flow({client}, {server});
  return frames::number(sg_fastopen_cookie(&state, &flow), 8);
}

std::optional<std::uint16_t> Gate::service_at(std::uint16_t port) const {
  for (const auto& [id, service] : services_) {
    const auto& announced = service.mptcp.addresses;
    if (id == port || std::ranges::count(announced, port, &MptcpAddress::port) > 0) return id;
  }
  return std::nullopt;
}

Gate::Verdict Gate::judge(Bytes frame, Instant now) {
  const auto bare = [frame] { return Verdict{{frame.begin(), frame.end()}}; };
  frames::Segment segment;
  try {
    segment = frames::parse(frame);
  } catch (const std::runtime_error&) {
    return bare();
  }
  const Flow flow{segment.destination, segment.source};
  const bool is_syn = (segment.flags & frames::syn) != 0;
  if (const auto found = requests_.find(flow); found != requests_.end() && !is_syn) {
    found->second.pending = false;
  }
  const auto known = tables_.flows.find(flow);
  const bool lingering = known != tables_.flows.end();
  const auto service = service_at(flow.local.port);
  const bool live = lingering && !known->second.lingering;
  const bool opens = is_syn && (segment.flags & (frames::ack | frames::rst | frames::fin)) == 0;
  if (lingering && (!service || (live && !opens))) return bare();
  if (!service) return {};

  Job job{frame, segment, services_.at(*service), now};
  job.admission.service = *service;
  job.admission.irs = segment.seq;
  if (live) {
    if (flow.local.port != *service || find_mptcp(segment.options, subtype_join)) return bare();
    if (job.service.mptcp.enabled && offers_mptcp(segment)) job.set(SG_ADMIT_F_MPTCP);
    choose_numbers(job, SG_STATEFUL_TERMS, job.epoch());
    return job.admit(SG_ADMIT_SYN);
  }
  if (opens) return on_syn(job);
  Verdict verdict = on_unknown_segment(job, lingering);
  return verdict.for_worker.empty() && lingering ? bare() : verdict;
}

void Gate::choose_numbers(Job& job, std::uint32_t terms, std::uint32_t epoch) const {
  const sg_sipkey key{seed_, scramble(epoch)};
  const sg_flow flow = gate_flow(job.segment.source, job.segment.destination);
  sg_sipstate state = sg_sip_start_wide(&key);
  const std::uint64_t hash =
      sg_handshake_hash(&state, &flow, job.admission.irs, sg_handshake_label(terms, epoch));
  job.admission.iss = sg_cookie(terms, hash);
  if (terms == SG_STATEFUL_TERMS) {
    const sg_sipkey lasting{seed_, 1};
    sg_sipstate of_flow = sg_sip_start_wide(&lasting);
    const auto time = std::chrono::nanoseconds(job.now.time_since_epoch()).count();
    job.admission.iss = stateful_iss.value_or(sg_initial_sequence(
        sg_handshake_hash(&of_flow, &flow, 0, 0), static_cast<std::uint64_t>(time)));
  }
  job.timestamp = static_cast<std::uint32_t>(hash >> 32);
  if (job.has(SG_ADMIT_F_MPTCP)) {
    job.admission.mptcp_key = mptcp_key.value_or(sg_sip_second_half(&state));
  }
}

Gate::Verdict Gate::on_syn(Job& job) {
  if (job.service.mptcp.enabled) {
    const auto join = find_mptcp(job.segment.options, subtype_join);
    if (join && join->size() == 10) return on_join(job, *join);
    if (offers_mptcp(job.segment)) job.set(SG_ADMIT_F_MPTCP);
  }
  if (job.segment.destination.port != job.admission.service) return {};
  if (wants_slot(job) && claim_slot(job)) return job.admit(SG_ADMIT_FASTOPEN);
  if (stateless) return answer_statelessly(job);
  choose_numbers(job, SG_STATEFUL_TERMS, job.epoch());
  return job.admit(SG_ADMIT_SYN);
}

Gate::Verdict Gate::on_join(Job& job, const Buffer& join) const {
  if (tables_.tokens.contains(frames::read<std::uint32_t>(join, 2))) {
    choose_numbers(job, SG_STATEFUL_TERMS, job.epoch());
    return job.admit(SG_ADMIT_JOIN);
  }
  frames::Segment reset = frames::answer(job.segment);
  reset.flags |= frames::rst;
  reset.options = option::raw(option::kind_mptcp, {0x80, 0x01});
  return {{}, frames::build(reset)};
}

bool Gate::wants_slot(Job& job) const {
  if (!job.service.fastopen) return false;
  if (const auto offer = fastopen_offer(job.segment)) {
    const Buffer cookie =
        fastopen_cookie(job.segment.source.address, job.segment.destination.address);
    if (offer->cookie == cookie) return true;
    job.set(SG_ADMIT_F_NEW_COOKIE);
    std::ranges::copy(cookie, job.admission.fastopen_cookie);
  }
  return !job.service.fastopen_cookie && !stateless && !job.segment.payload.empty();
}

bool Gate::claim_slot(Job& job) {
  Request& request = requests_[{job.segment.destination, job.segment.source}];
  if (job.now >= request.deadline || request.irs != job.segment.seq) {
    if (over_pending_limit) return false;
    request = {job.segment.seq, job.epoch(), job.now + job.service.fastopen_timeout};
  }
  if (!request.pending) return false;
  choose_numbers(job, SG_STATEFUL_TERMS, request.epoch);
  request.iss = job.admission.iss = request.iss.value_or(job.admission.iss);
  return true;
}

Gate::Verdict Gate::answer_statelessly(Job& job) {
  const frames::Segment& syn = job.segment;
  const bool v6 = !syn.source.address.is_v4();
  const auto mss = sized_option(syn, option::kind_mss, 2);
  const auto scale = sized_option(syn, option::kind_scale, 1);
  const bool sack = sized_option(syn, option::kind_sack, 0).has_value();
  const auto stamps = sized_option(syn, option::kind_timestamps, 8);

  const unsigned peer_mss = mss ? frames::read<std::uint16_t>(*mss, 0) : v6 ? 1220 : 536;
  unsigned choices = SG_MSS_CHOICES;
  while (choices > 0 && sg_cookie_mss(v6, choices - 1) > peer_mss) --choices;
  if (choices == 0) return {};
  const unsigned shift = scale ? std::min<unsigned>((*scale)[0], 14) : SG_NO_SCALE;
  choose_numbers(job, sg_terms(job.epoch(), choices - 1, shift, sack), job.epoch());
  epochs_with_cookies_.insert(job.epoch());

  frames::Segment reply = frames::answer(syn);
  reply.flags |= frames::syn;
  reply.seq = job.admission.iss;
  reply.ack = syn.seq + 1;
  reply.window = SG_SYNACK_WINDOW;
  const auto add = [&reply](const Buffer& one) {
    if (reply.options.size() + one.size() <= 40) reply.options = frames::join({reply.options, one});
  };
  add(option::mss(static_cast<std::uint16_t>(network_.link_mtu - (v6 ? 60 : 40))));
  if (scale) add(option::scale(SG_WINDOW_SCALE));
  if (sack) add(option::sack());
  if (job.has(SG_ADMIT_F_MPTCP)) {
    const MptcpOptions& mptcp = job.service.mptcp;
    const unsigned flags = (*find_mptcp(syn.options, subtype_capable))[1] & 0x80U;
    add(option::raw(option::kind_mptcp,
                    frames::join({frames::number(0x0101 | flags | (mptcp.checksum ? 0x80 : 0) |
                                                     (mptcp.join_initial ? 0 : 0x20),
                                                 2),
                                  frames::number(job.admission.mptcp_key, 8)})));
  }
  if (job.has(SG_ADMIT_F_NEW_COOKIE)) {
    const Buffer cookie = frames::slice(job.admission.fastopen_cookie, 0, 8);
    add(fastopen_offer(syn)->experimental ? option::experimental_fastopen(cookie)
                                          : option::fastopen(cookie));
  }
  if (job.service.uto) add(uto_option(job.service.uto->advertise));
  if (stamps) add(option::timestamps(job.timestamp, frames::read<std::uint32_t>(*stamps, 0)));
  return {{}, frames::build(reply)};
}

bool Gate::cookie_holds(Job& job, std::uint32_t epoch) const {
  const std::uint32_t cookie = job.segment.ack - 1;
  const std::uint32_t inferred = job.service.mptcp.enabled ? subflow_offset(job.segment) : 1;
  return std::ranges::any_of(std::array{inferred, 1U}, [&](std::uint32_t offset) {
    job.admission.irs = job.segment.seq - offset;
    choose_numbers(job, cookie >> SG_COOKIE_MAC_BITS, epoch);
    return job.admission.iss == cookie;
  });
}

Gate::Verdict Gate::on_unknown_segment(Job& job, bool lingering) const {
  const frames::Segment& segment = job.segment;
  if ((segment.flags & (frames::ack | frames::rst)) != frames::ack) return {};
  const std::uint32_t terms = (segment.ack - 1) >> SG_COOKIE_MAC_BITS;
  const std::uint32_t epoch = sg_live_epoch(phase_at(job.now), sg_terms_parity(terms));
  if (!epochs_with_cookies_.contains(epoch)) {
    return stateless || lingering ? Verdict{} : job.admit(SG_ADMIT_STRAY);
  }

  auto keys = find_mptcp(segment.options, subtype_capable);
  if (!job.service.mptcp.enabled || (keys && keys->size() < 18)) keys.reset();
  if (keys || (job.service.mptcp.enabled && find_mptcp(segment.options, subtype_dss))) {
    job.set(SG_ADMIT_F_MPTCP);
  }
  if ((segment.flags & frames::syn) != 0 || !cookie_holds(job, epoch)) return {};
  if (keys && frames::read<std::uint64_t>(*keys, 10) != job.admission.mptcp_key) return {};
  job.admission.peer_mss = static_cast<std::uint16_t>(
      sg_cookie_mss(!segment.source.address.is_v4(), sg_terms_mss_index(terms)));
  if (sg_terms_sack(terms) != 0) job.set(SG_ADMIT_F_SACK);
  if (sg_terms_scale(terms) != SG_NO_SCALE) {
    job.set(SG_ADMIT_F_SCALE);
    job.admission.peer_scale = static_cast<std::uint8_t>(sg_terms_scale(terms));
  }
  return job.admit(SG_ADMIT_COOKIE);
}

}  // namespace syngate::sim
