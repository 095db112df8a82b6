// The User Timeout Option (RFC 5482) on the wire, and between two syngates.
#include "net/capture.hpp"
#include "net/scene.hpp"

namespace syngate::net {
namespace {

TEST(Uto, TcpdumpDecodesItInBothKindsOfSynAckAndAfterAChange) {
  const ServerScene scene(in_both_modes("echo", "uto = { advertise = '5m' }") +
                          service(82, "echo"));
  Capture capture(scene.net.client_end());
  for (const std::uint16_t port : both_ports) {
    const std::string from = "src port " + std::to_string(port);
    const auto socket = scene.connect(port);
    EXPECT_TRUE(answers(socket));
    EXPECT_THAT(capture.decode(from + " and tcp[tcpflags] & tcp-syn != 0"), HasSubstr("uto 0x12c"));
    EXPECT_THAT(capture.decode(from + " and tcp[tcpflags] & tcp-syn == 0"), HasSubstr("uto 0x12c"));

    // 600 minutes do not fit in seconds, so the top bit is set.
    scene.daemon.must({"uto", "set", "p" + std::to_string(port), "advertise=10h", "max=10h"});
    EXPECT_TRUE(answers(socket));
    EXPECT_THAT(capture.decode(from), HasSubstr("uto 0x8258"));
  }
  EXPECT_TRUE(answers(scene.connect(82)));
  EXPECT_THAT(capture.decode("port 82"), testing::AllOf(HasSubstr("[S.]"), Not(HasSubstr("uto"))));
}

TEST(Uto, EachServerAdoptsTheClientsTimeoutWithinItsLimits) {
  const std::string wish = "uto = { advertise = '30m' }";
  const ClientScene scene(
      forward(9080, "198.18.0.2:80", wish) + forward(9081, "198.18.0.2:81", wish) +
      forward(9082, "198.18.0.2:82", wish) + forward(9083, "198.18.0.2:83", wish));
  const Daemon server(scene.net.server,
                      in_both_modes("http", "uto = { advertise = '5m' }") +
                          service(82, "http", "uto = { advertise = '5m', max = '10m' }") +
                          service(83, "http", "uto = { advertise = '5m', changeable = false }"));
  const auto page = [&](std::uint16_t port) { return http_get(scene.connect(port)); };
  EXPECT_THAT(page(9080), HasSubstr("user_timeout: 1800s\npeer_timeout: 1800s"));
  EXPECT_THAT(page(9081), HasSubstr("stateless: yes\nuto: yes\nuser_timeout: 1800s"));
  EXPECT_THAT(page(9082), HasSubstr("user_timeout: 600s\npeer_timeout: 1800s"));
  EXPECT_THAT(page(9083), HasSubstr("user_timeout: 300s\npeer_timeout: 1800s"));
}

TEST(Uto, ALongTimeoutSurvivesAnOutageThatEndsAConnectionWithoutIt) {
  const ClientScene scene(forward(9000, "198.18.0.2:80", "uto = { advertise = '5m' }") +
                          forward(9001, "198.18.0.2:80"));
  const Listener backend(scene.net.server, "127.0.0.1:8080");
  const Daemon server(scene.net.server,
                      service(80, "127.0.0.1:8080",
                              "syn_cookies = 'always'\nuto = { advertise = '2s', min = '1s' }"));
  const auto patient = scene.connect(9000);
  const auto patient_backend = backend.accept();
  const auto ordinary = scene.connect(9001);
  const auto ordinary_backend = backend.accept();

  scene.net.link().cut();
  send_pattern(patient_backend, 10'000);
  ordinary_backend.send("never seen");
  EXPECT_EQ(receive_pattern(ordinary_backend).ending, Ending::reset);
  EXPECT_EQ(server.counter("closed_timed_out"), 1U);
  scene.net.link().restore();
  EXPECT_EQ(receive_pattern(patient), whole(10'000));
}

}  // namespace
}  // namespace syngate::net
