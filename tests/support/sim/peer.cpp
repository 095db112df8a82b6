#include <algorithm>
#include <stdexcept>

#include "sim/bench.hpp"

namespace syngate::sim {
namespace {

std::optional<frames::Buffer> timestamps_in(frames::View options) {
  for (auto& body : find_options(options, frames::option::kind_timestamps)) {
    if (body.size() == 8) return std::move(body);
  }
  return std::nullopt;
}

// The bytes that belong at the line's place in the stream. Before its start there are zeros.
frames::Buffer payload_of(const Line& line) {
  frames::Buffer bytes(static_cast<std::size_t>(line.data.end - line.data.begin));
  const std::int64_t offset = line.data.begin - ((line.flags & frames::syn) != 0 ? 0 : 1);
  const auto early = std::clamp<std::int64_t>(-offset, 0, std::ssize(bytes));
  fill_pattern(0, static_cast<std::size_t>(offset + early),
               MutableBytes{bytes}.subspan(static_cast<std::size_t>(early)));
  return bytes;
}

}  // namespace

frames::Buffer plain_options() {
  using namespace frames::option;
  return frames::join({mss(1000), sack(), scale(7)});
}

frames::Buffer stamped_options() {
  using namespace frames::option;
  return frames::join({mss(1012), sack(), scale(7), timestamps(1000)});
}

std::uint32_t Heard::timestamp() const {
  return frames::read<std::uint32_t>(timestamps_in(options).value(), 0);
}

std::uint32_t Heard::echo() const {
  return frames::read<std::uint32_t>(timestamps_in(options).value(), 4);
}

Peer::Peer(Bench& bench, const Endpoint& own, const Endpoint& host)
    : envelope{mac_of(own.address), mac_of(host.address), {}, own, host}, bench_(bench) {}

std::uint32_t Peer::clock() const {
  return 1000 + static_cast<std::uint32_t>((bench_.now - start_of_time).count() / 1000);
}

// The timestamp of the latest transmission that the acknowledgement reaches into.
std::uint32_t Peer::echo_for(const Line& line) const {
  const auto found = std::find_if(log.rbegin(), log.rend(), [&](const Heard& one) {
    return one.line.data.begin < line.ack && timestamps_in(one.options);
  });
  return found == log.rend() ? 0 : found->timestamp();
}

frames::Segment Peer::segment(std::string_view line, const frames::Buffer& options) {
  return segment(read_line(line), options);
}

frames::Segment Peer::segment(const Line& line, const frames::Buffer& options) {
  using frames::join;
  const auto own = [this](std::int64_t count) { return iss + static_cast<std::uint32_t>(count); };
  const auto hosts = [this](std::int64_t n) { return host_iss + static_cast<std::uint32_t>(n); };
  frames::Segment made{envelope, own(line.data.begin), 0, line.flags, line.window.value_or(window),
                       options,  payload_of(line)};
  made.traffic_class = line.ecn;
  if ((line.flags & frames::ack) != 0) made.ack = hosts(line.ack);
  if ((line.flags & frames::syn) != 0) {
    offered_timestamps_ = timestamps_in(options).has_value();
  } else if (offered_timestamps_ && heard_timestamps_ && !line.without_timestamps) {
    made.options = join({frames::option::timestamps(line.timestamp.value_or(clock()),
                                                    line.echo.value_or(echo_for(line))),
                         options});
  }
  frames::Buffer blocks;
  for (const Range block : line.sack) {
    blocks =
        join({blocks, frames::number(hosts(block.begin), 4), frames::number(hosts(block.end), 4)});
  }
  if (!blocks.empty()) made.options = join({made.options, frames::option::raw(5, blocks)});
  return made;
}

std::string Peer::send(std::string_view line, const frames::Buffer& options) {
  bench_.settle();
  return send(segment(line, options));
}

std::string Peer::send(const frames::Segment& segment) {
  bench_.settle();
  bench_.host.receive_on(queue, frames::build(segment), bench_.now);
  return heard();
}

std::string Peer::send_icmp(std::uint8_t type, std::uint8_t code, std::uint32_t detail,
                            const frames::Segment& about) {
  frames::Envelope router = envelope;
  router.source.address.bytes.back() = 254;
  bench_.host.receive_on(queue, frames::build_icmp(router, type, code, detail, about), bench_.now);
  return heard();
}

void Peer::hear(frames::Segment segment) {
  if ((segment.flags & frames::syn) != 0) {
    envelope.destination = segment.source;
    host_iss = segment.seq;
    heard_timestamps_ = timestamps_in(segment.options).has_value();
  }
  const Line line = line_of(segment, host_iss, iss);
  log.push_back({std::move(segment), line, bench_.now});
}

std::string Peer::heard() {
  bench_.settle();
  std::string text;
  for (; reported_ < log.size(); ++reported_) {
    const Heard& one = log[reported_];
    text += (text.empty() ? "" : ", ") + to_string(one.line);
    if (checks_payload && one.payload != payload_of(one.line)) text += " with wrong bytes";
  }
  return text;
}

std::string Peer::wait(Duration duration) {
  bench_.pass(duration);
  return heard();
}

std::string Peer::next(Duration limit) {
  const Instant start = bench_.now;
  bench_.settle();
  while (reported_ == log.size() && bench_.now < start + limit) bench_.step(start + limit);
  waited_ = bench_.now - start;
  return heard();
}

void Peer::open(const frames::Buffer& options) {
  const std::string reply = send("S 0", options);
  if (reply != "S. 0 ack 1") throw std::runtime_error("the SYN's answer is '" + reply + "'");
  bench_.pass(rtt);
  send(". 1 ack 1");
}

void Peer::answer(const frames::Buffer& options) {
  if (!next().starts_with('S')) throw std::runtime_error("no SYN came");
  bench_.pass(rtt);
  frames::Segment reply = segment("S. 0 ack 1", options);
  if (const auto stamps = timestamps_in(options)) {
    const auto at = std::ranges::search(reply.options, *stamps).begin();
    const auto fresh = frames::option::timestamps(clock(), last().timestamp());
    std::copy(fresh.begin() + 2, fresh.end(), at);
  }
  send(reply);
}

}  // namespace syngate::sim
