#include "xsk/packet_socket.hpp"

#include <linux/if_ether.h>

#include <cstring>

#include "sys/error.hpp"

namespace syngate::xsk {
namespace {

/// The kernel doubles it. That holds fewer frames than a default queueing discipline does, so a
/// slow link makes the worker wait, and drops nothing.
constexpr int send_buffer = 512 << 10;

}  // namespace

// With protocol 0 it receives nothing.
PacketSocket::PacketSocket()
    : socket_(sys::check(socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
                         "open a packet socket", "It needs CAP_NET_RAW: run as root.")) {
  setsockopt(socket_.get(), SOL_SOCKET, SO_SNDBUFFORCE, &send_buffer, sizeof send_buffer);
  for (std::size_t i = 0; i < batch; ++i) {
    devices_[i].sll_family = AF_PACKET;
    messages_[i].msg_hdr = {.msg_name = &devices_[i],
                            .msg_namelen = sizeof(sockaddr_ll),
                            .msg_iov = &frames_[i],
                            .msg_iovlen = 1};
  }
}

MutableBytes PacketSocket::frame(std::size_t size) {
  if (!has_room(size) && !busy_) flush();
  return has_room(size) ? MutableBytes(&buffer_[used_], size) : MutableBytes{};
}

void PacketSocket::send(int index, std::size_t length) {
  devices_[queued_].sll_ifindex = index;
  devices_[queued_].sll_protocol = 0;
  frames_[queued_++] = {&buffer_[used_], length};
  used_ += length;
}

void PacketSocket::send_packet(int index, std::size_t length) {
  std::uint8_t* const frame = &buffer_[used_];
  send(index, length);
  std::memcpy(&devices_[queued_ - 1].sll_protocol, frame + ETH_HLEN - 2, 2);
  frames_[queued_ - 1] = {frame + ETH_HLEN, length - ETH_HLEN};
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
