// `syngate connect`: the daemon relays one end of a socket pair, and this process pumps the other.
#include <netdb.h>
#include <netinet/in.h>
#include <poll.h>

#include <array>
#include <future>
#include <memory>
#include <mutex>
#include <nlohmann/json.hpp>

#include "apps/pump.hpp"
#include "cli/actions.hpp"
#include "cli/client.hpp"
#include "cli/settings.hpp"
#include "config/text.hpp"
#include "daemon/daemon.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::cli {
namespace {

/// Puts an address in the place of a host's name.
std::string resolve(const std::string& target) {
  const std::size_t colon = target.find(':');
  if (colon == 0 || colon == std::string::npos || colon != target.rfind(':')) return target;
  const std::string host = target.substr(0, colon);
  if (Address::parse(host)) return target;
  const addrinfo wanted{.ai_flags = AI_ADDRCONFIG, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = ::getaddrinfo(host.c_str(), nullptr, &wanted, &found); error != 0) {
    throw sys::Error("look up " + config::quote(host), ::gai_strerror(error));
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(found, ::freeaddrinfo);
  const std::string address =
      found->ai_family == AF_INET
          ? Address::v4(&reinterpret_cast<sockaddr_in*>(found->ai_addr)->sin_addr).to_string()
          : Address::v6(&reinterpret_cast<sockaddr_in6*>(found->ai_addr)->sin6_addr).to_string();
  return "[" + address + "]" + target.substr(colon);
}

/// Queues the input that is there already, so that a Fast Open SYN need not wait for it.
void send_first_bytes(int socket) {
  pollfd input{.fd = STDIN_FILENO, .events = POLLIN};
  if (::poll(&input, 1, 0) != 1) return;
  std::array<char, 4096> block{};
  const ssize_t count =
      sys::check(::read(STDIN_FILENO, block.data(), block.size()), "read the input");
  // A new socket always has room for this much.
  sys::check(::write(socket, block.data(), static_cast<std::size_t>(count)), "queue the input");
}

void converse(Exchange exchange, const daemon::Call& call) {
  std::array<int, 2> ends{};
  sys::check(::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()), "open a socket");
  const sys::Fd ours(ends[0]);
  if (call.has("fastopen")) send_first_bytes(ours.get());
  exchange.send(call, sys::Fd(ends[1]).get());
  exchange.result();
  exchange.wait_forever();
  apps::pump(STDIN_FILENO, STDOUT_FILENO, ours.get());
  if (!exchange.next()) throw sys::Error("the connection was cut, because syngate was stopped");
}

/// Runs a daemon with no services for the time of one connection.
void converse_alone(config::Config config, const daemon::Call& call) {
  config.services.clear();
  config.forwards.clear();
  config.warnings.clear();
  config.metrics.reset();
  config.drain = std::chrono::seconds(1);
  sys::set_log_level(sys::LogLevel::warning);
  std::optional<daemon::Daemon> own(std::in_place, config, daemon::Source{});
  std::mutex ending;
  // The daemon ends on its own thread, as on a signal, and that ends the conversation too.
  std::future<void> serving = std::async(std::launch::async, [&] {
    const auto end = [&](void*) {
      const std::scoped_lock lock(ending);
      own.reset();
    };
    const std::unique_ptr<void, decltype(end)> at_exit(&own, end);
    own->run();
  });
  std::exception_ptr failure;
  try {
    converse(Exchange::open(config.run_dir), call);
  } catch (...) {
    failure = std::current_exception();
  }
  if (const std::scoped_lock lock(ending); own) own->request_stop();
  serving.get();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace

int connect_streams(daemon::Call call) {
  call.arguments[0] = resolve(call.arguments[0]);
  daemon::interpret(call);
  const config::Config where = places(call);
  if (auto exchange = Exchange::try_open(where.run_dir)) {
    if (call.has("interface") && !daemon_serves(where)) {
      throw config::Error(
          "the daemon in " + where.run_dir +
          " has another interface; give this connection its own --run-dir and --state-dir");
    }
    converse(std::move(*exchange), call);
  } else {
    converse_alone(configuration(call), call);
  }
  return 0;
}

}  // namespace syngate::cli
