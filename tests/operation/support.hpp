// What the tests of this folder share.
#pragma once

#include <gmock/gmock.h>

#include <cstdio>
#include <nlohmann/json.hpp>
#include <string>

#include "net/daemon.hpp"
#include "net/socket.hpp"
#include "net/transfer.hpp"

namespace syngate::operation {

using net::Daemon;
using net::eventually;
using net::Socket;
using nlohmann::json;
using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

inline const std::string echo_address = "198.18.0.2:7";
inline const std::string echo_service =
    "[[service]]\nname = 'echo'\nlisten = ':7'\nbackend = 'echo'\nfastopen = true\nmptcp = true\n";
inline const std::string known_key = "00112233-44556677-8899aabb-ccddeeff";

inline auto fails_with(int status, const std::string& text) {
  return testing::FieldsAre(status, testing::_, HasSubstr(text));
}

/// Connects with the cookie that Linux holds, if any, and takes the one that the server offers.
inline bool sent_in_syn(const net::Namespace& client, const std::string& to = echo_address) {
  const Socket socket = Socket::connect(client, to, {.fastopen = true});
  EXPECT_EQ(socket.echo("hello"), "hello");
  return socket.used_fastopen();
}

inline bool echoes(const net::Namespace& client, const std::string& to = echo_address) {
  return Socket::connect(client, to).echo("hello") == "hello";
}

inline bool has_xdp(const net::Namespace& server) {
  return server.sh("ip link show srv0").find("xdp") != std::string::npos;
}

inline bool prints(const net::Process& process, const std::string& text) {
  return eventually(
      [&] { return (process.out() + process.err()).find(text) != std::string::npos; });
}

/// A wall clock for one daemon. It stands still between steps.
class SetClock {
 public:
  static constexpr std::int64_t a_midnight = std::int64_t{20'000} * 86'400;

  explicit SetClock(std::int64_t unix_time = a_midnight) { step_to(unix_time); }
  void step_to(std::int64_t unix_time) const {
    net::write_file(folder_ / "next", std::to_string(unix_time));
    ASSERT_EQ(std::rename((folder_ / "next").c_str(), (folder_ / "now").c_str()), 0);
  }
  [[nodiscard]] net::DaemonOptions options() const {
    return {.wrapper = {"env", "LD_PRELOAD=" SET_CLOCK_LIBRARY, "CLOCK_FILE=" + folder_ / "now"}};
  }

 private:
  net::TempDir folder_;
};

}  // namespace syngate::operation

namespace syngate::net {

inline void PrintTo(const Outcome& outcome, std::ostream* out) {
  *out << "exit " << outcome.status << "\nout: " << outcome.out << "\nerr: " << outcome.err;
}

}  // namespace syngate::net
