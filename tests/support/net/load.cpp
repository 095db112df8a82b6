#include "net/load.hpp"

#include <fmt/core.h>
#include <sys/socket.h>

#include <algorithm>

#include "net/capture.hpp"
#include "net/load_frames.hpp"

namespace syngate::net {
namespace {

constexpr std::size_t load_batch = 32;

void check_load(const Device& device, const LoadOptions& options) {
  if (options.count > 100'000'000 || options.duration > std::chrono::minutes(30) ||
      options.sources == 0 || options.sources > 32'000 || options.ports == 0) {
    throw sys::Error("start a load", "its count, duration or sources are out of range");
  }
  const char* prefix = options.ipv6 ? load_prefix_v6 : load_prefix_v4;
  if (device.where
          .sh(fmt::format("ip -{} route show table local type local {}", options.ipv6 ? 6 : 4,
                          prefix))
          .empty()) {
    throw sys::Error("start a load", fmt::format("its namespace does not own {}", prefix));
  }
}

class LoadSender {
 public:
  LoadSender(sys::Fd socket, LoadFrames frames)
      : socket_(std::move(socket)), frames_(std::move(frames)) {
    buffers_.fill(frames_.blank());
  }

  /// Returns how many left. The rest met a full ring or a link that is down.
  std::size_t send(std::uint64_t first, std::size_t count) {
    std::array<iovec, load_batch> pieces;
    std::array<mmsghdr, load_batch> messages;
    for (std::size_t i = 0; i < count; ++i) {
      frames_.stamp(buffers_[i], first + i);
      pieces[i] = {buffers_[i].data(), buffers_[i].size()};
      messages[i] = {{.msg_iov = &pieces[i], .msg_iovlen = 1}, 0};
    }
    const int sent = ::sendmmsg(socket_.get(), messages.data(), static_cast<unsigned>(count), 0);
    if (sent < 0 && errno != ENOBUFS && errno != ENETDOWN) throw sys::Error("send a load", errno);
    return static_cast<std::size_t>(std::max(sent, 0));
  }

 private:
  sys::Fd socket_;
  LoadFrames frames_;
  std::array<Frame, load_batch> buffers_;
};

}  // namespace

std::uint64_t lossless_rate(std::uint64_t rate) {
  return is_emulated() ? std::min<std::uint64_t>(rate, 800) : rate;
}

void own_load_sources(const Namespace& client) {
  client.sh(
      fmt::format("ip route add local {} dev lo; ip rule add from 198.19.0.0/17 blackhole\n"
                  "ip -6 route add local {} dev lo; ip -6 rule add from 2001:db8:1::/113 blackhole",
                  load_prefix_v4, load_prefix_v6));
}

Load::Load(const Network& network, const LoadOptions& options)
    : Load(network.client_end(), network.server_end().mac(), options) {}

Load::Load(const Device& device, const std::array<std::uint8_t, 6>& next_hop,
           const LoadOptions& options) {
  check_load(device, options);
  LoadSender sender(packet_socket(device, Traffic::send_only), {device.mac(), next_hop, options});
  sender_ = std::async(std::launch::async, [this, options, out = std::move(sender)]() mutable {
    if (options.cpu) pin(0, *options.cpu);
    const auto end = Clock::now() + options.duration;
    const auto rate = options.per_second;
    const std::uint64_t burst =
        rate == 0 ? load_batch : std::clamp<std::uint64_t>(rate / 500, 1, load_batch);
    auto due = Clock::now();
    for (auto now = due; !stopping_ && sent_ < options.count && now < end; now = Clock::now()) {
      sent_ += out.send(options.first + sent_, std::min(burst, options.count - sent_));
      if (rate == 0) continue;
      // A sender that was kept from its CPU catches up by 5 ms at most.
      due = std::max(due, now - std::chrono::milliseconds(5)) +
            std::chrono::nanoseconds(burst * 1'000'000'000 / rate);
      std::this_thread::sleep_until(due);
    }
  });
}

Load::~Load() { stopping_ = true; }

std::uint64_t Load::wait() {
  if (sender_.valid()) sender_.get();
  return sent_;
}

std::uint64_t Load::stop() {
  stopping_ = true;
  return wait();
}

std::vector<std::uint8_t> fetch_cookie(const Network& network, LoadOptions options) {
  options.kind = LoadKind::fastopen_syn;
  options.cookie.clear();
  options.payload.clear();
  options.count = 1;
  options.first = 59'999ULL * options.sources;  // The last port, so that a load meets no old flow.
  Capture capture(network.client_end());
  Load(network, options).wait();
  const std::string label = "tfo  cookie ";
  std::string text;
  const auto answered = [&] {
    text = capture.decode(fmt::format("tcp src port {} and dst net {}", options.port,
                                      options.ipv6 ? load_prefix_v6 : load_prefix_v4));
    return text.find(label) != std::string::npos;
  };
  if (!eventually(answered)) throw sys::Error("fetch a Fast Open cookie", "no reply had one");
  std::vector<std::uint8_t> cookie;
  for (auto at = text.find(label) + label.size(); std::isxdigit(text[at]) != 0; at += 2) {
    cookie.push_back(static_cast<std::uint8_t>(std::stoi(text.substr(at, 2), nullptr, 16)));
  }
  return cookie;
}

}  // namespace syngate::net
