// Sends whole frames in batches where AF_XDP cannot. They pass the device's queueing discipline,
// and a bond, bridge or VLAN device treats them as it does the host's own. It also takes large
// frames for TSO or GSO, which AF_XDP does not.
#pragma once

#include <linux/if_packet.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <memory>

#include "syngate/stream.hpp"
#include "sys/fd.hpp"
#include "wire/large_frame.hpp"
#include "xsk/backlog.hpp"

namespace syngate::xsk {

/// For one thread, except where a function says otherwise.
class PacketSocket {
 public:
  static constexpr std::size_t batch = 32;
  static constexpr std::size_t buffer_bytes = 256 << 10;

  /// Throws sys::Error.
  PacketSocket();

  /// Room for a frame of `size` bytes. Empty while the kernel takes no more.
  MutableBytes frame(std::size_t size);
  /// Queues the first `length` bytes of the last frame() for the device `index`.
  void send(int index, std::size_t length);
  /// The same without the Ethernet header, for a device that has none.
  void send_packet(int index, std::size_t length);
  /// Stands in for send(). The kernel reads the bytes where they lie; only if it has no room for
  /// them now are they copied and queued.
  void send_large(int index, const wire::LargeFrame& frame);
  Backlog flush();

  /// Frames that the kernel has taken or refused.
  [[nodiscard]] std::uint64_t completed() const { return completed_; }
  [[nodiscard]] std::size_t outstanding() const { return queued_ - next_; }
  /// Safe from any thread.
  [[nodiscard]] std::uint64_t dropped() const { return dropped_; }

 private:
  /// struct virtio_net_hdr, which goes before every frame. Its kernel header is not valid C++.
  struct Offloads {
    std::uint8_t flags = 0;
    std::uint8_t gso_type = 0;
    std::uint16_t header_size = 0;
    std::uint16_t gso_size = 0;
    std::uint16_t checksum_start = 0;
    std::uint16_t checksum_offset = 0;
  };

  /// Whatever size is asked for, a large frame may follow.
  [[nodiscard]] bool has_room() const { return queued_ < batch && used_ + longest <= buffer_bytes; }
  void queue(int index, std::uint16_t protocol, const Offloads& offloads, MutableBytes frame);

  static constexpr std::size_t longest = 65'536;

  sys::Fd socket_;
  /// Left untouched, so that a socket that is never used takes no memory.
  std::unique_ptr<std::uint8_t[]> buffer_ =
      std::make_unique_for_overwrite<std::uint8_t[]>(buffer_bytes);
  std::array<sockaddr_ll, batch> devices_{};
  std::array<Offloads, batch> offloads_{};
  std::array<std::array<iovec, 2>, batch> frames_{};
  std::array<mmsghdr, batch> messages_{};
  std::size_t used_ = 0;
  std::size_t queued_ = 0;
  std::size_t next_ = 0;  ///< The first that the kernel has not taken.
  bool busy_ = false;
  std::uint64_t completed_ = 0;
  std::atomic<std::uint64_t> dropped_{0};
};

}  // namespace syngate::xsk
