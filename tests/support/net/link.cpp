#include "net/link.hpp"

#include <linux/if_packet.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <map>
#include <mutex>
#include <optional>
#include <random>
#include <set>
#include <span>
#include <thread>

#include "net/capture.hpp"
#include "net/network.hpp"
#include "syngate/address.hpp"
#include "wire/bytes.hpp"

namespace syngate::net {
namespace {

constexpr std::chrono::milliseconds reorder_delay{3};

/// Stands for every address.
const Address any_path{};

Address path_key(const std::string& address) {
  return address.empty() ? any_path : Address::parse(address).value();
}

struct TcpFrame {
  Address source;
  Address destination;
  std::size_t segment = 0;  ///< Where the TCP header starts.
};

std::optional<TcpFrame> as_tcp(const Frame& frame) {
  if (frame.size() < 54) return std::nullopt;
  if (frame[12] == 0x08 && frame[13] == 0x00 && frame[23] == 6) {
    return TcpFrame{Address::v4(&frame[26]), Address::v4(&frame[30]), 34};
  }
  if (frame[12] == 0x86 && frame[13] == 0xdd && frame[20] == 6 && frame.size() > 54) {
    return TcpFrame{Address::v6(&frame[22]), Address::v6(&frame[38]), 54};
  }
  return std::nullopt;
}

/// One direction of one path.
struct Lane {
  std::mt19937_64 random;
  Clock::time_point free_at;
  PathTraffic traffic;
  std::map<std::uint32_t, std::uint32_t> sent_until;  ///< By both ports.

  /// False if the segment has no data.
  bool count(std::span<const std::uint8_t> segment) {
    if (segment.size() < 20 || segment.size() <= segment[12] / 16 * 4UL) return false;
    const std::uint32_t seq = wire::load32(&segment[4]);
    std::uint32_t& highest =
        sent_until.try_emplace(wire::load32(segment.data()), seq).first->second;
    ++traffic.segments;
    if (static_cast<std::int32_t>(seq - highest) < 0) {
      ++traffic.retransmitted;
    } else {
      highest = seq + static_cast<std::uint32_t>(segment.size() - segment[12] / 16 * 4UL);
    }
    return true;
  }
  bool chance(double share) { return share > 0 && std::bernoulli_distribution(share)(random); }
};

struct Path {
  explicit Path(const Impairment& how)
      : impairment(how),
        lanes{Lane{std::mt19937_64(how.seed * 2)}, Lane{std::mt19937_64(how.seed * 2 + 1)}} {}

  Impairment impairment;
  std::array<Lane, 2> lanes;
};

}  // namespace

class Link::Forwarder {
 public:
  Forwarder(const Device& client, const Device& server, const VethOptions& options) {
    middle_.set_sysctl("net.ipv6.conf.default.disable_ipv6", "1");
    exit_for(Direction::to_client) = connect(client, "to-client", options);
    exit_for(Direction::to_server) = connect(server, "to-server", options);
    paths_.emplace(any_path, Impairment{});
    thread_ = std::thread([this] { forward(); });
  }
  ~Forwarder() {
    ::eventfd_write(stop_.get(), 1);
    thread_.join();
  }

  void impair(const Address& path, const Impairment& impairment) {
    const std::scoped_lock lock(mutex_);
    paths_.insert_or_assign(path, Path(impairment));
  }
  void set_cut(const Address& path, bool cut) {
    const std::scoped_lock lock(mutex_);
    cuts_.erase(path);
    if (cut) cuts_.insert(path);
  }
  void set_hook(Hook hook) {
    const std::scoped_lock lock(mutex_);
    hook_ = std::move(hook);
  }
  /// A frame that the far end cannot take, being down or of a lower MTU, is lost as on a wire.
  void send(Direction direction, const Frame& frame) {
    ::send(exit_for(direction).get(), frame.data(), frame.size(), MSG_DONTWAIT);
  }
  [[nodiscard]] std::uint64_t lost() const { return lost_; }
  PathTraffic downstream() {
    const std::scoped_lock lock(mutex_);
    return paths_.at(any_path).lanes.at(static_cast<std::size_t>(Direction::to_client)).traffic;
  }

 private:
  sys::Fd& exit_for(Direction direction) { return exits_.at(static_cast<std::size_t>(direction)); }

  sys::Fd connect(const Device& outer, const char* name, const VethOptions& options) {
    const Device inner{middle_, name};
    add_veth(outer, inner, options);
    sys::Fd socket = packet_socket(inner);
    const int on = 1;
    sys::check(::setsockopt(socket.get(), SOL_PACKET, PACKET_IGNORE_OUTGOING, &on, sizeof on),
               "ignore outgoing frames");
    return socket;
  }

  void forward() {
    ::prctl(PR_SET_TIMERSLACK, 1000);
    std::array<pollfd, 3> events{{{exit_for(Direction::to_client).get(), POLLIN, 0},
                                  {exit_for(Direction::to_server).get(), POLLIN, 0},
                                  {stop_.get(), POLLIN, 0}}};
    while (events[2].revents == 0) {
      const timespec pause = release_due();
      ::ppoll(events.data(), events.size(), &pause, nullptr);
      if (events[0].revents != 0) take(events[0].fd, Direction::to_server);
      if (events[1].revents != 0) take(events[1].fd, Direction::to_client);
    }
  }

  /// Returns the time until the next frame is due.
  timespec release_due() {
    const auto now = Clock::now();
    for (; !in_flight_.empty(); in_flight_.erase(in_flight_.begin())) {
      const auto& [due, flight] = *in_flight_.begin();
      if (due > now) {
        const auto left = std::chrono::nanoseconds(due - now).count();
        return {left / 1'000'000'000, left % 1'000'000'000};
      }
      send(flight.first, flight.second);
    }
    return {60, 0};
  }

  void take(int socket, Direction direction) {
    const std::scoped_lock lock(mutex_);
    for (int batch = 0; batch < 64; ++batch) {
      const auto size = ::recv(socket, buffer_.data(), buffer_.size(), MSG_DONTWAIT);
      if (size <= 0) return;
      Frame frame(buffer_.begin(), buffer_.begin() + size);
      if (hook_ && as_tcp(frame)) {
        for (Frame& result : hook_(direction, std::move(frame)))
          admit(direction, std::move(result));
      } else {
        admit(direction, std::move(frame));
      }
    }
  }

  Path& path_of(const TcpFrame& tcp) {
    for (const Address& key : {tcp.source, tcp.destination}) {
      if (const auto found = paths_.find(key); found != paths_.end()) return found->second;
    }
    return paths_.at(any_path);
  }

  [[nodiscard]] bool is_cut(const TcpFrame& tcp) const {
    return cuts_.contains(any_path) || cuts_.contains(tcp.source) ||
           cuts_.contains(tcp.destination);
  }

  void admit(Direction direction, Frame frame) {
    const auto tcp = as_tcp(frame);
    if (!tcp) return send(direction, frame);
    Path& path = path_of(*tcp);
    const Impairment& how = path.impairment;
    Lane& lane = path.lanes.at(static_cast<std::size_t>(direction));
    const auto now = Clock::now();
    const bool data = lane.count(std::span(frame).subspan(tcp->segment));
    if (is_cut(*tcp) || lane.chance(how.loss) || lane.free_at > now + how.queue) {
      ++lost_;
      return;
    }
    lane.free_at = std::max(lane.free_at, now);
    if (data) {
      ++lane.traffic.carried;
      lane.traffic.waited += lane.free_at - now;
    }
    if (how.bits_per_second != 0) {
      lane.free_at += std::chrono::nanoseconds(frame.size() * 8'000'000'000 / how.bits_per_second);
    }
    auto due = lane.free_at + how.delay;
    if (lane.chance(how.reorder)) due += reorder_delay;
    if (lane.chance(how.corrupt)) {
      const std::size_t bit = lane.random() % ((frame.size() - tcp->segment) * 8);
      frame[tcp->segment + bit / 8] ^= static_cast<std::uint8_t>(1U << (bit % 8));
    }
    if (lane.chance(how.duplicate)) in_flight_.emplace(due, std::pair(direction, frame));
    in_flight_.emplace(due, std::pair(direction, std::move(frame)));
  }

  Namespace middle_;
  std::array<sys::Fd, 2> exits_;
  sys::Fd stop_{::eventfd(0, EFD_CLOEXEC)};
  Frame buffer_ = Frame(65536);
  std::multimap<Clock::time_point, std::pair<Direction, Frame>> in_flight_;
  std::atomic<std::uint64_t> lost_ = 0;

  std::mutex mutex_;  ///< For the three below.
  std::map<Address, Path> paths_;
  std::set<Address> cuts_;
  Hook hook_;

  std::thread thread_;
};

Link::Link(const Device& client, const Device& server, const VethOptions& options)
    : forwarder_(std::make_unique<Forwarder>(client, server, options)) {}

Link::~Link() = default;

void Link::impair(const Impairment& impairment, const std::string& address) {
  forwarder_->impair(path_key(address), impairment);
}
void Link::cut(const std::string& address) { forwarder_->set_cut(path_key(address), true); }
void Link::restore(const std::string& address) { forwarder_->set_cut(path_key(address), false); }
void Link::set_hook(Hook hook) { forwarder_->set_hook(std::move(hook)); }
void Link::inject(Direction direction, const Frame& frame) { forwarder_->send(direction, frame); }
std::uint64_t Link::lost() const { return forwarder_->lost(); }
PathTraffic Link::downstream() const { return forwarder_->downstream(); }

}  // namespace syngate::net
