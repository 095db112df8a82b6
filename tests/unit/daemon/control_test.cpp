#include <gmock/gmock.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <deque>
#include <thread>

#include "daemon/control_socket.hpp"
#include "daemon/request.hpp"
#include "daemon/request_server.hpp"
#include "net/files.hpp"
#include "net/socket.hpp"
#include "sys/error.hpp"

namespace syngate::daemon {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

constexpr std::size_t large_answer = std::size_t{8} << 20;

/// A server that answers "large" with more than a socket holds, and all else with its length.
class ControlSocket : public testing::Test {
 protected:
  ~ControlSocket() override { reactor.stop(); }

  static void answer(std::string_view request, const std::shared_ptr<Client>& client) {
    client->send(request == "large" ? std::string(large_answer, 'x')
                                    : std::to_string(request.size()));
  }

  [[nodiscard]] net::Socket connect() const {
    sys::Fd socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    const ControlAddress address(folder.path());
    sys::check(::connect(socket.get(), address.get().get(), address.get().size()), "connect");
    return {std::move(socket), net::patience};
  }

  [[nodiscard]] std::string ask(std::string_view bytes) const {
    const net::Socket socket = connect();
    socket.send(bytes);
    return socket.receive_all();
  }

  net::TempDir folder;
  Reactor reactor;
  ControlServer server{reactor, folder.path(), answer};
  std::jthread thread{[this] { reactor.run(); }};
};

TEST_F(ControlSocket, ClientsThatNeverSpeakOrNeverReadStallNobody) {
  std::deque<net::Socket> silent;
  for (std::size_t i = 0; i < 10 * RequestServer::max_slow_clients; ++i)
    silent.push_back(connect());
  silent.back().send("slo");
  const net::Socket deaf = connect();
  deaf.send("large\n");
  ASSERT_EQ(deaf.receive(1), "x");

  EXPECT_EQ(ask("ping\n"), "4");
  EXPECT_EQ(silent.front().receive_all(), "");
  silent.back().send("w!\n");
  EXPECT_EQ(silent.back().receive_all(), "5");
  EXPECT_EQ(deaf.receive_all().size(), large_answer - 1);
}

TEST_F(ControlSocket, AnswersEachTimeWhileOthersTakeEveryDescriptor) {
  std::array<sys::Fd, 3> sockets;
  for (sys::Fd& socket : sockets) socket.reset(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const ControlAddress address(folder.path());
  const auto ping = [&](sys::Fd& socket) {
    std::array<char, 2> answer{};
    const timeval limit{.tv_sec = net::patience.count() / 1000};
    ::setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    return ::connect(socket.get(), address.get().get(), address.get().size()) == 0 &&
           ::write(socket.get(), "ping\n", 5) == 5 &&
           ::recv(socket.get(), answer.data(), answer.size(), MSG_WAITALL) == 1;
  };
  rlimit before{};
  ASSERT_EQ(::getrlimit(RLIMIT_NOFILE, &before), 0);
  const rlimit low{128, before.rlim_max};
  ASSERT_EQ(::setrlimit(RLIMIT_NOFILE, &low), 0);
  std::vector<sys::Fd> taken;
  std::size_t answers = 0;
  for (sys::Fd& socket : sockets) {
    answers += ping(socket) ? 1 : 0;
    while (taken.emplace_back(::dup(socket.get()))) continue;
  }
  taken.clear();
  ::setrlimit(RLIMIT_NOFILE, &before);
  EXPECT_EQ(answers, sockets.size());
}

TEST(RequestDeadline, EndsClientsThatDoNotAskOrDoNotRead) {
  const net::TempDir folder;
  const auto address = sys::SocketAddress::of_path(folder / "socket");
  const auto listener =
      std::make_shared<const sys::Fd>(::socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0));
  ASSERT_EQ(::bind(listener->get(), address.get(), address.size()), 0);
  ASSERT_EQ(::listen(listener->get(), 2), 0);
  std::array<sys::Fd, 2> clients;
  for (sys::Fd& client : clients) {
    client.reset(::socket(AF_UNIX, SOCK_STREAM, 0));
    ASSERT_EQ(::connect(client.get(), address.get(), address.size()), 0);
  }
  ASSERT_EQ(::write(clients[0].get(), "no end", 6), 6);
  ASSERT_EQ(::write(clients[1].get(), "large\n", 6), 6);

  Reactor reactor;
  const auto answer = [](auto, const auto& client) {
    client->send(std::string(large_answer, 'x'));
  };
  const RequestServer server(
      reactor, listener,
      {.end = "\n", .longest = 9, .deadline = std::chrono::milliseconds(50), .handler = answer});
  const std::jthread thread([&] { reactor.run(); });
  for (const sys::Fd& client : clients) {
    pollfd hangup{.fd = client.get()};
    EXPECT_EQ(::poll(&hangup, 1, static_cast<int>(net::patience.count())), 1);
  }
  reactor.stop();
}

TEST_F(ControlSocket, ARequestIsCutJustOverTheLimit) {
  const net::Socket socket = connect();
  socket.send(std::string(10 * max_request_size, ' '));
  EXPECT_EQ(socket.receive(4), std::to_string(max_request_size + 1));
}

TEST_F(ControlSocket, IsRootsAloneEvenIfItsModeIsOpened) {
  const auto ask_as_nobody = [&] {
    std::string outcome;
    std::jthread([&] {
      ::syscall(SYS_setresuid, 65534, 65534, 65534);  // Unlike libc's, it changes one thread.
      try {
        outcome = ask("ping\n");
      } catch (const sys::Error& error) {
        outcome = error.code() == EACCES ? "denied" : "";
      }
    }).join();
    return outcome;
  };
  ASSERT_EQ(::chmod(folder.path().c_str(), 0755), 0);
  EXPECT_EQ(ask_as_nobody(), "denied");
  ASSERT_EQ(::chmod(control_path(folder.path()).c_str(), 0666), 0);
  EXPECT_EQ(ask_as_nobody(), "");
  EXPECT_EQ(ask("ping\n"), "4");
}

TEST(ControlRequest, IsParsedIntoItsType) {
  const auto change = std::get<request::UtoSet>(
      parse_request(encode({"uto set", {"wéb \"1\"", "MAX=2H", "changeable=False"}})));
  EXPECT_THAT(change, testing::FieldsAre("wéb \"1\"", true, std::nullopt, std::nullopt,
                                         std::chrono::hours(2), false));
  const auto trace = std::get<request::Trace>(
      parse_request(encode({"trace", {}, {{"reason", "reply, denied"}, {"port", "443"}}})));
  EXPECT_THAT(trace.reasons, testing::IsSupersetOf({SG_REASON_SYN_COOKIE, SG_REASON_DENIED}));
  EXPECT_EQ(trace.port, 443);
}

TEST(ControlRequest, AWrongRequestIsRefusedWithItsCause) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"", "a JSON object"},
      {std::string(4000, '['), "a JSON object"},
      {R"({"version": 1, "command": 5})", "a JSON object"},
      {R"({"version": 1, "command": "status", "arguments": [], "options": []})", "a JSON object"},
      {R"({"version": 2})", "another version"},
      {std::string(max_request_size + 1, ' '), "at most 4096 bytes"},
      {encode({"format"}), "no command"},
      {encode({"limit set", {"web"}}), "more arguments"},
      {encode({"limit set", {"web", "65537"}}), "from 0 to 65536"},
      {encode({"uto set", {"web", "advertise=0s"}}), "out of range"},
      {encode({"uto set", {"web", "off", "min=1s"}}), "is none of"},
      {encode({"trace", {}, {{"rate", "0"}}}), "--rate"}};
  for (const auto& one : cases) {
    EXPECT_THAT([&] { parse_request(one.first); },
                ThrowsMessage<config::Error>(HasSubstr(one.second)));
  }
}

}  // namespace
}  // namespace syngate::daemon
