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
  syngate_peer load PORT MAC SECONDS [DEVICE RATE]
                                        Send MPTCP SYNs to the server, by default 100,000 a second.
  syngate_peer listen PORT COMMAND...   Run COMMAND with an MPTCP listener as descriptor 3.
  syngate_peer echo PORT...             Echo until killed, with Fast Open, or for "80m" with MPTCP.
  syngate_peer check ADDRESS PORT...    Have each port echo 300 KB, and check every byte. "80f" also
                                        demands Fast Open, "80m" MPTCP, "80ms" a second subflow, and
                                        "80j" an MSS over 8,000.
  syngate_peer hold ADDRESS PORT...     The same, but connect first and go on when the input ends.
)";

int get(const Namespace& here, std::uint16_t port) {
  const auto socket = Socket::connect(here, endpoint(server_v4, port), {.mptcp = true});
  socket.send("GET / HTTP/1.1\r\nHost: test\r\n\r\n");
  fmt::print("{}", socket.receive_some());
  return socket.is_mptcp() ? 0 : 3;
}

int load(const Namespace& here, std::uint16_t port, const char* mac, int seconds,
         const char* device, std::uint64_t rate) {
  const ether_addr* parsed = ::ether_aton(mac);
  if (parsed == nullptr) throw sys::Error(fmt::format("{} is no Ethernet address", mac));
  Load({here, device}, std::to_array(parsed->ether_addr_octet),
       {.kind = LoadKind::mptcp_syn,
        .port = port,
        .count = 3'000'000,
        .duration = std::chrono::seconds(seconds),
        .per_second = lossless_rate(rate)})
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

/// One connection, and what a word such as "80f" demands of it.
class Checked {
 public:
  Checked(const Namespace& here, const char* address, std::string word)
      : word_(std::move(word)), to_(endpoint(address, port_in(word_))) {
    const SocketOptions options{.fastopen = asks(word_, 'f'), .mptcp = asks(word_, 'm')};
    // With Fast Open, the first is for the cookie.
    for (int left = options.fastopen ? 2 : 1; left > 0; --left) {
      socket_.emplace(Socket::connect(here, to_, options));
      greet();
    }
    demand(socket_->used_fastopen() == options.fastopen, "the SYN's data was not taken");
    demand(socket_->is_mptcp() == options.mptcp, "it fell back to TCP");
    demand(!asks(word_, 'j') || socket_->info().tcpi_snd_mss > 8000, "the MSS is small");
    const auto has_joined = [&] {
      greet();
      return socket_->joined_subflows() > 0;
    };
    demand(!asks(word_, 's') || eventually(has_joined), "no subflow has joined");
  }

  void transfer() const {
    constexpr std::size_t size = 300'000;
    const Transfer transfer = echo_pattern(*socket_, size);
    demand(transfer == whole(size), (std::ostringstream() << transfer).str());
  }

 private:
  void greet() const {
    demand(socket_->echo("hello") == "hello", "the first bytes did not come back");
  }
  void demand(bool met, const std::string& fault) const {
    if (!met) throw sys::Error(fmt::format("{} ({}): {}", to_, word_, fault));
  }

  std::string word_;
  std::string to_;
  std::optional<Socket> socket_;
};

int check(const Namespace& here, const char* address, std::span<char*> ports) {
  for (const char* const word : ports) Checked(here, address, word).transfer();
  return 0;
}

int hold(const Namespace& here, const char* address, std::span<char*> ports) {
  std::list<Checked> held;
  for (const char* const word : ports) held.emplace_back(here, address, word);
  std::fputs("holding\n", stderr);
  while (std::getchar() != EOF) continue;
  for (const Checked& one : held) one.transfer();
  return 0;
}

int run(std::span<char*> words) {
  if (words.size() >= 3) {
    const std::string_view verb = words[1];
    if (verb == "echo") echo(words.subspan(2));
    const Namespace here = Namespace::current();
    if (verb == "check" && words.size() > 3) return check(here, words[2], words.subspan(3));
    if (verb == "hold" && words.size() > 3) return hold(here, words[2], words.subspan(3));
    const std::uint16_t port = port_in(words[2]);
    if (verb == "get" && words.size() == 3) return get(here, port);
    if (verb == "load" && (words.size() == 5 || words.size() == 7)) {
      const bool more = words.size() == 7;
      return load(here, port, words[3], std::stoi(words[4]), more ? words[5] : client_device,
                  more ? std::min(std::stoul(words[6]), 100'000UL) : 100'000);
    }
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
