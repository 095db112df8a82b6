// What one HTTP request on a connection of its own costs the server's core.
#include <netinet/in.h>
#include <sys/epoll.h>

#include <array>

#include "groups.hpp"
#include "rig.hpp"
#include "sys/socket_address.hpp"

namespace syngate::bench {
namespace {

using namespace std::chrono_literals;

/// Keeps a fixed number of connections going from one thread, and checks every reply.
class HttpClients {
 public:
  /// Returns the number of whole replies.
  std::uint64_t run(std::chrono::milliseconds time) {
    const auto end = net::Clock::now() + time;
    for (Client& client : clients_) open(client);
    std::array<epoll_event, concurrency> events;
    for (std::size_t busy = concurrency; busy > 0;) {
      const int ready = ::epoll_wait(poller_.get(), events.data(), concurrency, 10'000);
      require(ready > 0, "the server stopped answering");
      const bool again = net::Clock::now() < end;
      for (const epoll_event& event : std::span(events).first(static_cast<std::size_t>(ready))) {
        Client& client = *static_cast<Client*>(event.data.ptr);
        if (!advance(client)) continue;
        ++replies_;
        client = {};
        if (again) {
          open(client);
        } else {
          --busy;
        }
      }
    }
    return replies_;
  }

 private:
  static constexpr std::size_t concurrency = 32;

  struct Client {
    sys::Fd socket;
    bool asked = false;
    std::string reply;
  };

  void open(Client& client) const {
    client.socket.reset(
        sys::check(::socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), "open a socket"));
    if (::connect(client.socket.get(), server_.get(), server_.size()) < 0 && errno != EINPROGRESS) {
      throw sys::Error("connect", errno);
    }
    epoll_event interest{EPOLLIN | EPOLLOUT | EPOLLET, {&client}};
    sys::check(::epoll_ctl(poller_.get(), EPOLL_CTL_ADD, client.socket.get(), &interest), "poll");
  }

  /// True once the reply has ended.
  static bool advance(Client& client) {
    constexpr std::string_view request =
        "GET / HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n";
    if (!std::exchange(client.asked, true)) {
      sys::check(::send(client.socket.get(), request.data(), request.size(), MSG_NOSIGNAL), "send");
      return false;
    }
    std::array<char, 2048> block;
    while (const auto count = ::recv(client.socket.get(), block.data(), block.size(), 0)) {
      if (count < 0 && errno == EAGAIN) return false;
      client.reply.append(block.data(), static_cast<std::size_t>(sys::check(count, "receive")));
    }
    if (!is_whole_page(client.reply)) throw sys::Error("a wrong reply: " + client.reply);
    return true;
  }

  static bool is_whole_page(const std::string& reply) {
    constexpr std::string_view label = "Content-Length: ";
    const std::size_t length = reply.find(label);
    return reply.starts_with("HTTP/1.1 200 ") && length != std::string::npos &&
           reply.size() == reply.find("\r\n\r\n") + 4 +
                               std::strtoul(&reply[length + label.size()], nullptr, 10);
  }

  sys::SocketAddress server_{Endpoint{Address::parse(net::server_v4).value(), 80}};
  sys::Fd poller_{::epoll_create1(EPOLL_CLOEXEC)};
  std::array<Client, concurrency> clients_;
  std::uint64_t replies_ = 0;
};

Contender cpu_per_connection(const Report& report, std::string who, Rig& rig) {
  return {std::move(who), [&rig, time = report.size(500ms, 200ms)] {
            const OnCore core(Core::client);
            const net::Namespace::Visit inside(rig.network().client);
            return rig.cpu_per_unit([&] { return HttpClients().run(time); }) / 1000;
          }};
}

}  // namespace

void http_cost(Report& report) {
  Rig own, peer;
  own.syngate("listen = ':80'\nbackend = 'http'");
  peer.nginx("80");
  const auto cost = report.measure(
      {cpu_per_connection(report, "syngate", own), cpu_per_connection(report, "nginx", peer)}, 3);
  const std::string work = "Server CPU for one HTTP connection";
  Report::add(
      {work, "µs", cost[0], cost[1], {.result = Target::Result::times_less, .at_least = 2}});
  report.add(Panel{work, "µs", cost});
}

void relay_cost(Report& report) {
  Rig own, peer;
  own.nginx("127.0.0.1:8080").syngate("listen = ':80'\nbackend = '127.0.0.1:8080'");
  peer.nginx("127.0.0.1:8080").haproxy("127.0.0.1:8080");
  const auto cost = report.measure({cpu_per_connection(report, "syngate and nginx", own),
                                    cpu_per_connection(report, "HAProxy and nginx", peer)},
                                   3);
  const std::string work = "Server CPU for one HTTP connection, relayed to nginx";
  Report::add(
      {work, "µs", cost[0], cost[1], {.result = Target::Result::times_less, .at_least = 1.25}});
  report.add(Panel{work, "µs", cost});
}

}  // namespace syngate::bench
