// What the demo needs and no packaged tool does. It works only in a namespace made for a test.
#include <fcntl.h>
#include <fmt/core.h>
#include <netinet/ether.h>

#include <algorithm>
#include <cstdio>
#include <span>

#include "net/load.hpp"
#include "net/socket.hpp"

namespace syngate::net {
namespace {

constexpr const char* usage = R"(Usage:
  syngate_peer get PORT                 Fetch / from the server over MPTCP; exit 3 after a fallback.
  syngate_peer load PORT MAC SECONDS    Send 100,000 MPTCP SYNs a second to the server.
  syngate_peer listen PORT COMMAND...   Run COMMAND with an MPTCP listener as descriptor 3.
)";

int get(const Namespace& here, std::uint16_t port) {
  const auto socket = Socket::connect(here, endpoint(server_v4, port), {.mptcp = true});
  socket.send("GET / HTTP/1.1\r\nHost: test\r\n\r\n");
  fmt::print("{}", socket.receive_some());
  return socket.is_mptcp() ? 0 : 3;
}

int load(const Namespace& here, std::uint16_t port, const char* mac, int seconds) {
  const ether_addr* parsed = ::ether_aton(mac);
  if (parsed == nullptr) throw sys::Error(fmt::format("{} is no Ethernet address", mac));
  Load({here, client_device}, std::to_array(parsed->ether_addr_octet),
       {.kind = LoadKind::mptcp_syn,
        .port = port,
        .count = 3'000'000,
        .duration = std::chrono::seconds(seconds),
        .per_second = 100'000})
      .wait();
  return 0;
}

int listen(const Namespace& here, std::uint16_t port, char** command) {
  const Listener listener(here, endpoint("0.0.0.0", port), {.fastopen = true, .mptcp = true});
  sys::check(::fcntl(::dup2(listener.fd(), 3), F_SETFD, 0), "pass the listener on");
  ::execvp(command[0], command);
  throw sys::Error(fmt::format("run {}", command[0]), errno);
}

int run(std::span<char*> words) {
  if (words.size() >= 3) {
    const std::string_view verb = words[1];
    const auto port = static_cast<std::uint16_t>(std::stoul(words[2]));
    const Namespace here = Namespace::current();
    if (verb == "get" && words.size() == 3) return get(here, port);
    if (verb == "load" && words.size() == 5) return load(here, port, words[3], std::stoi(words[4]));
    if (verb == "listen" && words.size() > 3) return listen(here, port, &words[3]);
  }
  std::fputs(usage, stderr);
  return 2;
}

}  // namespace
}  // namespace syngate::net

int main(int count, char** words) try {
  return syngate::net::run({words, static_cast<std::size_t>(count)});
} catch (const std::exception& error) {
  std::fprintf(stderr, "syngate_peer: %s\n", error.what());
  return 1;
}
