#include "source.hpp"

#include <fmt/core.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include "net/transfer.hpp"
#include "report.hpp"

namespace syngate::bench {

Source::Source(Stack stack, const std::string& congestion, std::size_t size) {
  use_congestion(network_, congestion);
  network_.server.set_sysctl("net.ipv4.tcp_no_metrics_save", "1");
  network_.server.set_sysctl("net.ipv4.tcp_fastopen", "3");
  const auto serve = [size](net::Socket& socket) {
    if (!socket.receive(1).empty()) net::send_pattern(socket, size);
  };
  rival_.emplace(network_.server, net::endpoint("0.0.0.0", rival_port), [=](net::Socket& socket) {
    sys::check(::setsockopt(socket.fd(), IPPROTO_TCP, TCP_CONGESTION, "cubic", 5), "choose CUBIC");
    serve(socket);
  });
  if (stack == Stack::kernel) {
    server_.emplace(network_.server, "0.0.0.0:80", serve,
                    net::SocketOptions{.fastopen = true, .mptcp = true});
    return;
  }
  server_.emplace(network_.server, "127.0.0.1:8080", serve);
  daemon_.emplace(network_.server,
                  fmt::format("[[service]]\nname = 'source'\nlisten = ':80'\nmptcp = true\n"
                              "backend = '127.0.0.1:8080'\nfastopen = true\ncongestion = '{}'",
                              congestion));
}

void Source::add_second_path() const {
  network_.client.sh(fmt::format(
      "ip address add {0}/24 dev cli0; ip mptcp endpoint add {0} subflow", second_client));
}

net::Socket Source::request(const net::SocketOptions& options, const std::string& to) const {
  auto socket = net::Socket::connect(network_.client, to, options);
  socket.send("?");
  return socket;
}

double Source::download(std::chrono::milliseconds time, bool mptcp, std::uint16_t port) const {
  const auto end = net::Clock::now() + time;
  const net::Socket socket = request({.mptcp = mptcp}, net::endpoint(net::server_v4, port));
  std::size_t bytes = 0;
  // What a repaired loss releases after the end was not delivered in time.
  for (std::size_t more = 0; net::Clock::now() < end; more = receive_checked(socket, bytes)) {
    bytes += more;
  }
  require(socket.is_mptcp() == mptcp, "a connection fell back to TCP");
  socket.reset();
  return static_cast<double>(bytes) * 8e-3 / static_cast<double>(time.count());
}

std::size_t receive_checked(const net::Socket& socket, std::size_t offset) {
  const std::string data = socket.receive_some();
  require(!data.empty() && data == net::pattern(data.size(), offset), "a download went wrong");
  return data.size();
}

}  // namespace syngate::bench
