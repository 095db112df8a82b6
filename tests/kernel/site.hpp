// What the tests of backend = "kernel" share.
#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <netinet/in.h>
#include <poll.h>

#include <array>
#include <string>

#include "net/daemon.hpp"
#include "net/features.hpp"
#include "net/network.hpp"
#include "net/socket.hpp"
#include "net/transfer.hpp"
#include "peer.hpp"

namespace syngate::kernel_test {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::Not;

inline const std::string web_v4 = "198.18.0.2:80";
inline const std::string web_v6 = "[2001:db8::2]:80";
inline const std::array<std::string, 2> web_addresses = {web_v4, web_v6};
inline const std::string stateless = "syn_cookies = 'always'\n";

/// The service "web" on port 80, with `keys` added.
inline std::string web(const std::string& keys = {}) {
  return "[[service]]\nname = 'web'\nlisten = ':80'\nbackend = 'kernel'\n" + keys;
}

/// For a TCP listener on port 80 and an MPTCP listener on port 81.
inline const std::string on_two_ports =
    "[[service]]\nname = 'both'\nlisten = [':80', ':81']\nbackend = 'kernel'\nmptcp = true\n" +
    stateless;

/// Its settings appear only once a rule has had the kernel load the module.
inline void load_conntrack(const net::Namespace& where) {
  where.sh("nft 'table inet load { chain c { ct state new; }; }; delete table inet load'");
}

inline bool has_connection(const net::Listener& listener) {
  pollfd waiting{listener.fd(), POLLIN, 0};
  return ::poll(&waiting, 1, 0) == 1;
}

/// Has a transfer echoed that fills several windows.
inline testing::AssertionResult echoes(const net::Socket& socket) {
  constexpr std::size_t size = 400'000;
  const net::Transfer transfer = net::echo_pattern(socket, size);
  if (transfer == net::whole(size)) return testing::AssertionSuccess();
  return testing::AssertionFailure() << transfer;
}

/// A test that runs with the gate at XDP, in both modes, and at TC.
class EachAttachMode : public testing::TestWithParam<const char*> {
 protected:
  static std::string attach() { return std::string("attach = '") + GetParam() + "'\n"; }
};

}  // namespace syngate::kernel_test
