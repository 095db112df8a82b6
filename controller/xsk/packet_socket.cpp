#include "xsk/packet_socket.hpp"

#include <arpa/inet.h>
#include <linux/if_ether.h>

#include <boost/container/static_vector.hpp>

#include <algorithm>
#include <cstring>

#include "sys/error.hpp"

namespace syngate::xsk {
namespace {

/// The kernel doubles it. That holds fewer frames than a default queueing discipline does, so a
/// slow link makes the worker wait, and drops nothing.
constexpr int send_buffer = 512 << 10;

// From linux/virtio_net.h.
constexpr std::uint8_t needs_checksum = 1;
constexpr std::uint8_t gso_tcp_v4 = 1;
constexpr std::uint8_t gso_tcp_v6 = 4;

constexpr std::uint16_t tcp_checksum_offset = 16;
/// The offloads, the headers and the pages of the payload.
constexpr std::size_t most_pieces = 20;

iovec piece_of(Bytes bytes) { return {const_cast<std::uint8_t*>(bytes.data()), bytes.size()}; }

}  // namespace

// With protocol 0 it receives nothing.
PacketSocket::PacketSocket()
    : socket_(sys::check(socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
                         "open a packet socket", "It needs CAP_NET_RAW: run as root.")) {
  setsockopt(socket_.get(), SOL_SOCKET, SO_SNDBUFFORCE, &send_buffer, sizeof send_buffer);
  const int on = 1;
  sys::check(setsockopt(socket_.get(), SOL_PACKET, PACKET_VNET_HDR, &on, sizeof on),
             "enable offloads on a packet socket");
  for (std::size_t i = 0; i < batch; ++i) {
    frames_[i][0] = {&offloads_[i], sizeof(Offloads)};
    devices_[i].sll_family = AF_PACKET;
    messages_[i].msg_hdr = {.msg_name = &devices_[i],
                            .msg_namelen = sizeof(sockaddr_ll),
                            .msg_iov = frames_[i].data(),
                            .msg_iovlen = 2};
  }
}

MutableBytes PacketSocket::frame(std::size_t size) {
  if (!has_room() && !busy_) flush();
  return has_room() ? MutableBytes(&buffer_[used_], size) : MutableBytes{};
}

void PacketSocket::queue(int index, std::uint16_t protocol, const Offloads& offloads,
                         MutableBytes frame) {
  devices_[queued_].sll_ifindex = index;
  devices_[queued_].sll_protocol = protocol;
  offloads_[queued_] = offloads;
  frames_[queued_++][1] = piece_of(frame);
  used_ = static_cast<std::size_t>(frame.data() + frame.size() - buffer_.get());
}

void PacketSocket::send(int index, std::size_t length) {
  queue(index, 0, {}, {&buffer_[used_], length});
}

void PacketSocket::send_large(int index, const wire::LargeFrame& frame) {
  Offloads offloads{needs_checksum,
                    frame.v4 ? gso_tcp_v4 : gso_tcp_v6,
                    static_cast<std::uint16_t>(frame.headers.size()),
                    frame.segment_size,
                    frame.tcp_offset,
                    tcp_checksum_offset};
  sockaddr_ll device{.sll_family = AF_PACKET,
                     .sll_protocol = htons(frame.v4 ? ETH_P_IP : ETH_P_IPV6),
                     .sll_ifindex = index};
  boost::container::static_vector<iovec, most_pieces> pieces{{&offloads, sizeof offloads},
                                                             piece_of(frame.headers)};
  for (const Bytes piece : frame.payload) pieces.push_back(piece_of(piece));
  const msghdr message{.msg_name = &device,
                       .msg_namelen = sizeof device,
                       .msg_iov = pieces.data(),
                       .msg_iovlen = pieces.size()};
  if (!busy_ && flush() == Backlog::none) {
    const bool sent = sendmsg(socket_.get(), &message, 0) >= 0;
    busy_ = !sent && errno == EAGAIN;
    if (!busy_) {
      if (!sent) ++dropped_;
      ++completed_;
      return;
    }
  }
  // The headers may lie in this buffer already, at the same place or further on.
  std::uint8_t* const begin = &buffer_[used_];
  std::memmove(begin, frame.headers.data(), frame.headers.size());
  std::uint8_t* end = begin + frame.headers.size();
  for (const Bytes piece : frame.payload) end = std::ranges::copy(piece, end).out;
  queue(index, device.sll_protocol, offloads, {begin, end});
}

void PacketSocket::send_packet(int index, std::size_t length) {
  std::uint8_t* const frame = &buffer_[used_];
  std::uint16_t protocol = 0;
  std::memcpy(&protocol, frame + ETH_HLEN - sizeof protocol, sizeof protocol);
  queue(index, protocol, {}, {frame + ETH_HLEN, length - ETH_HLEN});
}

Backlog PacketSocket::flush() {
  while (next_ < queued_) {
    const int sent =
        sendmmsg(socket_.get(), &messages_[next_], static_cast<unsigned>(queued_ - next_), 0);
    busy_ = sent < 0 && errno == EAGAIN;
    if (busy_) return Backlog::busy;
    // Any other failure is this frame's: its queue is full, or its device is down or gone.
    if (sent <= 0) ++dropped_;
    const auto done = static_cast<std::size_t>(std::max(sent, 1));
    next_ += done;
    completed_ += done;
  }
  used_ = queued_ = next_ = 0;
  return Backlog::none;
}

}  // namespace syngate::xsk
