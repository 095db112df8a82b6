#include "xsk/rings.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <chrono>
#include <thread>

#include "syngate/abi/admission.h"
#include "sys/error.hpp"

namespace syngate::xsk {
namespace {

using namespace std::chrono_literals;

/// The kernel frees a closed socket's queue a moment after the process has gone.
constexpr auto busy_patience = 3s;
constexpr auto busy_pause = 10ms;

}  // namespace

void Rings::Unmap::operator()(std::uint8_t* memory) const { munmap(memory, size); }

Rings::Rings(const sys::Link& link, unsigned queue, const Binding& plan)
    : chunk_size_(plan.chunk_size), rx_chunks_(plan.rx_chunks) {
  register_memory();
  bind(link, queue, plan);

  // In copy mode, frames that the device has yet to send count against the send buffer.
  const int buffer = static_cast<int>(2 * tx_chunks * chunk_size_);
  setsockopt(fd_, SOL_SOCKET, SO_SNDBUFFORCE, &buffer, sizeof buffer);
}

std::uint32_t Rings::largest_frame() const {
  const std::size_t mtu = zero_copy() ? largest_zero_copy_mtu
                          : (mode_ & use_several_chunks) == 0
                              ? mtu_in_one_chunk(chunk_size_)
                              : most_chunks_a_frame * chunk_size_ - link_overhead;
  return static_cast<std::uint32_t>(mtu + link_overhead + sizeof(sg_admission));
}

void Rings::register_memory() {
  const std::size_t size = std::size_t{rx_chunks_ + tx_chunks} * chunk_size_;
  void* const memory =
      mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw sys::Error("allocate packet memory", errno);
  memory_ = {static_cast<std::uint8_t*>(memory), Unmap{size}};
  madvise(memory, size, MADV_HUGEPAGE);
  madvise(memory, size, MADV_DONTFORK);

  // Drivers take from the fill ring in batches, and stall on one that is only just large enough.
  const xsk_umem_config config{
      .fill_size = 2 * rx_chunks_, .comp_size = tx_chunks, .frame_size = chunk_size_};
  xsk_umem* umem = nullptr;
  if (const int code =
          -std::abs(xsk_umem__create(&umem, memory, size, &fill, &completion, &config))) {
    throw sys::Error("register packet memory for AF_XDP", code,
                     code == -EAFNOSUPPORT ? "Use a kernel with CONFIG_XDP_SOCKETS."
                                           : "It needs CAP_NET_RAW and CAP_IPC_LOCK: run as root.");
  }
  umem_.reset(umem);
  // The socket will share this descriptor. A child that inherited it would keep the queue busy.
  fd_ = xsk_umem__fd(umem);
  fcntl(fd_, F_SETFD, FD_CLOEXEC);
}

int Rings::bind_in_mode(const sys::Link& link, unsigned queue, std::uint16_t mode) {
  xsk_socket_config config{.rx_size = rx_chunks_, .tx_size = tx_chunks};
  config.libxdp_flags = XSK_LIBXDP_FLAGS__INHIBIT_PROG_LOAD;
  config.bind_flags = mode | XDP_USE_NEED_WAKEUP;
  const auto deadline = std::chrono::steady_clock::now() + busy_patience;
  for (;;) {
    xsk_socket* socket = nullptr;
    // libxdp 1.5.0 to 1.5.2 return a positive errno.
    const int code = -std::abs(
        xsk_socket__create(&socket, link.name.c_str(), queue, umem_.get(), &rx, &tx, &config));
    if (code == 0) {
      socket_.reset(socket);
      mode_ = mode;
    }
    if (code != -EBUSY || std::chrono::steady_clock::now() >= deadline) return code;
    std::this_thread::sleep_for(busy_pause);
  }
}

void Rings::bind(const sys::Link& link, unsigned queue, const Binding& plan) {
  int code = 0;
  for (const std::uint16_t mode : plan.modes) {
    code = bind_in_mode(link, queue, mode);
    if (code == 0) return;
    if (code == -EBUSY && mode != XDP_ZEROCOPY) break;
  }
  std::string remedy;
  if (code == -EBUSY) {
    remedy = "Another program has an AF_XDP socket on that queue: stop it.";
  } else if (link.mtu > mtu_in_one_chunk(chunk_size_)) {
    remedy = fmt::format("At an MTU of {} it needs Linux 6.6.", link.mtu);
  }
  throw sys::Error(fmt::format("open AF_XDP on queue {} of {}", queue, link.name), code, remedy);
}

}  // namespace syngate::xsk
