// What the demo and the guest tests need and no packaged tool does. It works only in a namespace
// made for a test.
#include <fcntl.h>
#include <fmt/core.h>
#include <netinet/ether.h>

#include <algorithm>
#include <cstdio>
#include <list>
#include <span>
#include <sstream>

#include "net/features.hpp"
#include "net/load.hpp"
#include "net/socket.hpp"
#include "net/transfer.hpp"

namespace syngate::net {
namespace {

constexpr const char* usage = R"(Usage:
  syngate_peer get PORT                 Fetch / from the server over MPTCP; exit 3 after a fallback.
  syngate_peer load PORT MAC SECONDS    Send 100,000 MPTCP SYNs a second to the server.
  syngate_peer listen PORT COMMAND...   Run COMMAND with an MPTCP listener as descriptor 3.
  syngate_peer echo PORT...             Echo until killed, with Fast Open, or for "80m" with MPTCP.
  syngate_peer check ADDRESS PORT...    Have each port echo 300 KB, and check every byte. "80f" also
                                        demands Fast Open, "80m" MPTCP, and "80j" an MSS over 8,000.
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
        .per_second = lossless_rate(100'000)})
      .wait();
  return 0;
}

int listen(const Namespace& here, std::uint16_t port, char** command) {
  const Listener listener(here, endpoint("0.0.0.0", port),
                          {.fastopen = has(mptcp_fastopen_server), .mptcp = true});
  sys::check(::fcntl(::dup2(listener.fd(), 3), F_SETFD, 0), "pass the listener on");
  ::execvp(command[0], command);
  throw sys::Error(fmt::format("run {}", command[0]), errno);
}

std::uint16_t port_in(const std::string& word) {
  return static_cast<std::uint16_t>(std::stoul(word));
}

bool asks(std::string_view word, char letter) { return word.find(letter) != word.npos; }

[[noreturn]] void echo(std::span<char*> ports) {
  const Namespace here = Namespace::to_listen_in();
  std::list<Server> servers;
  for (const char* const word : ports) {
    servers.emplace_back(here, endpoint("::", port_in(word)), serve_echo,
                         SocketOptions{.fastopen = !asks(word, 'm'), .mptcp = asks(word, 'm')});
  }
  std::fputs("listening\n", stderr);
  for (;;) ::pause();
}

void check_port(const Namespace& here, const std::string& to, const std::string& word) {
  const auto demand = [&](bool met, const std::string& fault) {
    if (!met) throw sys::Error(fmt::format("{} ({}): {}", to, word, fault));
  };
  const SocketOptions options{.fastopen = asks(word, 'f'), .mptcp = asks(word, 'm')};
  const auto open = [&] {
    Socket socket = Socket::connect(here, to, options);
    demand(socket.echo("hello") == "hello", "the first bytes did not come back");
    return socket;
  };
  if (options.fastopen) open();  // For the cookie.
  const Socket socket = open();
  demand(socket.used_fastopen() == options.fastopen, "the SYN's data was not taken");
  demand(socket.is_mptcp() == options.mptcp, "it fell back to TCP");
  demand(!asks(word, 'j') || socket.info().tcpi_snd_mss > 8000, "the MSS is small");
  constexpr std::size_t size = 300'000;
  const Transfer transfer = echo_pattern(socket, size);
  demand(transfer == whole(size), (std::ostringstream() << transfer).str());
}

int check(const Namespace& here, const char* address, std::span<char*> ports) {
  for (const char* const word : ports) check_port(here, endpoint(address, port_in(word)), word);
  return 0;
}

int run(std::span<char*> words) {
  if (words.size() >= 3) {
    const std::string_view verb = words[1];
    if (verb == "echo") echo(words.subspan(2));
    const Namespace here = Namespace::current();
    if (verb == "check" && words.size() > 3) return check(here, words[2], words.subspan(3));
    const std::uint16_t port = port_in(words[2]);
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
