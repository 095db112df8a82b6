#include "net/capture.hpp"

#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

#include <array>

namespace syngate::net {
namespace {

template <std::size_t count>
void append_words(std::string& out, const std::array<std::uint32_t, count>& words) {
  out.append(reinterpret_cast<const char*>(words.data()), sizeof words);
}

std::string as_pcap(const std::vector<Frame>& frames) {
  std::string file;
  // Magic, version 2.4, time zone, accuracy, snapshot length, Ethernet.
  append_words<6>(file, {0xa1b2c3d4, 0x00040002, 0, 0, 65535, 1});
  for (const Frame& frame : frames) {
    const auto size = static_cast<std::uint32_t>(frame.size());
    append_words<4>(file, {0, 0, size, size});
    file.append(frame.begin(), frame.end());
  }
  return file;
}

}  // namespace

sys::Fd packet_socket(const Device& device, Traffic traffic) {
  sys::Fd socket(device.where.run([] {
    return sys::check(::socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0), "open a packet socket");
  }));
  const int room = 16 << 20;  // The kernel doubles it.
  for (const int buffer : {SO_RCVBUFFORCE, SO_SNDBUFFORCE}) {
    sys::check(::setsockopt(socket.get(), SOL_SOCKET, buffer, &room, sizeof room), "size a buffer");
  }
  const sockaddr_ll address{.sll_family = AF_PACKET,
                            .sll_protocol = htons(traffic == Traffic::both ? ETH_P_ALL : 0),
                            .sll_ifindex = device.index()};
  sys::check(::bind(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address),
             "bind a packet socket to " + device.name);
  return socket;
}

void send_frame(const Device& device, const Frame& frame) {
  const sys::Fd socket = packet_socket(device, Traffic::send_only);
  sys::check(::send(socket.get(), frame.data(), frame.size(), 0), "send on " + device.name);
}

Capture::Capture(const Device& device) : where_(device.where), socket_(packet_socket(device)) {}

const std::vector<Frame>& Capture::frames() {
  Frame buffer(65536);
  for (;;) {
    const auto size = ::recv(socket_.get(), buffer.data(), buffer.size(), MSG_DONTWAIT);
    if (size <= 0) return frames_;
    frames_.emplace_back(buffer.begin(), buffer.begin() + size);
  }
}

std::string Capture::decode(const std::string& filter) {
  return net::decode(where_, frames(), filter);
}

std::string decode(const Namespace& where, const std::vector<Frame>& frames,
                   const std::string& filter) {
  const Outcome outcome =
      where.exec({"tcpdump", "-nn", "-t", "-v", "-r", "-", filter}, {.input = as_pcap(frames)});
  if (outcome.status != 0) throw sys::Error("run tcpdump", outcome.err);
  return outcome.out;
}

}  // namespace syngate::net
