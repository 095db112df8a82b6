// An AF_XDP socket that is bound to one queue, with its packet memory and its four rings.
#pragma once

#include <xdp/xsk.h>

#include <cstddef>
#include <cstdint>
#include <memory>

#include "xsk/binding.hpp"

namespace syngate::xsk {

/// Packet memory is rx_chunks() chunks for receiving, then tx_chunks for sending.
class Rings {
 public:
  static constexpr std::uint32_t tx_chunks = 1024;

  /// Throws sys::Error.
  Rings(const sys::Link& link, unsigned queue, const Binding& plan);
  Rings(const Rings&) = delete;
  Rings& operator=(const Rings&) = delete;

  [[nodiscard]] int fd() const { return fd_; }
  [[nodiscard]] bool zero_copy() const { return (mode_ & XDP_ZEROCOPY) != 0; }
  [[nodiscard]] std::uint32_t chunk_size() const { return chunk_size_; }
  [[nodiscard]] std::uint32_t rx_chunks() const { return rx_chunks_; }
  [[nodiscard]] std::uint32_t largest_frame() const;
  [[nodiscard]] std::uint8_t* at(std::uint64_t address) const { return memory_.get() + address; }

  xsk_ring_prod fill{};
  xsk_ring_cons rx{};
  xsk_ring_prod tx{};
  xsk_ring_cons completion{};

 private:
  struct Unmap {
    std::size_t size;
    void operator()(std::uint8_t* memory) const;
  };

  void register_memory();
  void bind(const sys::Link& link, unsigned queue, const Binding& plan);
  /// 0, or a negative errno.
  int bind_in_mode(const sys::Link& link, unsigned queue, std::uint16_t mode);

  std::uint32_t chunk_size_;
  std::uint32_t rx_chunks_;
  std::unique_ptr<std::uint8_t, Unmap> memory_{nullptr, Unmap{0}};
  std::unique_ptr<xsk_umem, int (*)(xsk_umem*)> umem_{nullptr, xsk_umem__delete};
  std::unique_ptr<xsk_socket, void (*)(xsk_socket*)> socket_{nullptr, xsk_socket__delete};
  int fd_ = -1;
  std::uint16_t mode_ = 0;
};

}  // namespace syngate::xsk
