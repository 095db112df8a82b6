// Clients on the daemon's own host.
#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

class LocalClient : public Bed {
 protected:
  [[nodiscard]] Socket connect(const std::string& to) const {
    return Socket::connect(network.server, to);
  }

  [[nodiscard]] bool is_refused(const std::string& to) const {
    try {
      return connect(to).fd() < 0;
    } catch (const sys::Error& error) {
      return error.code() == ECONNREFUSED;
    }
  }
};

TEST_F(LocalClient, ReachesEveryKindOfEngineServiceOnEveryAddress) {
  const net::Server backend(network.server, "127.0.0.1:8080", net::serve_echo);
  start(service(7, "echo") + service(80, "http") +
        net::service(81, "127.0.0.1:8080", net::always_stateless));
  for (const char* address : {net::server_v4, net::server_v6, "127.0.0.1", "::1"}) {
    SCOPED_TRACE(address);
    EXPECT_TRUE(net::echoes(connect(net::endpoint(address, 7)), 4 * mebibyte));
    EXPECT_TRUE(net::echoes(connect(net::endpoint(address, 81)), 4 * mebibyte));
    EXPECT_THAT(net::http_get(connect(net::endpoint(address, 80))),
                testing::StartsWith("HTTP/1.1 200"));
  }
  EXPECT_EQ(daemon->counter("local_connections"), 12);
  EXPECT_TRUE(is_refused("198.18.0.2:82"));
  daemon->stop();
  EXPECT_TRUE(is_refused("198.18.0.2:7"));
}

TEST_F(LocalClient, AResetOnEitherSideFollowsTheBytesBeforeIt) {
  const net::Listener listener(network.server, "127.0.0.1:8080");
  start(service(80, "127.0.0.1:8080"));
  for (const bool client_resets : {true, false}) {
    const Socket client = connect("198.18.0.2:80");
    const Socket backend = listener.accept();
    const Socket& sender = client_resets ? client : backend;
    sender.send(net::pattern(1000));
    sender.reset();
    EXPECT_EQ(net::receive_pattern(client_resets ? backend : client),
              (Transfer{1000, Ending::reset}));
  }
}

TEST_F(LocalClient, LeavesAListenerItsClientsAndNeverLeadsARelayBackToItself) {
  start(service(7, "echo") + service(80, "127.0.0.1:80") +
        service(9, "echo", "deny = '198.18.0.2'"));
  EXPECT_TRUE(is_refused("127.0.0.1:80"));
  EXPECT_TRUE(is_refused("198.18.0.2:9"));
  EXPECT_TRUE(net::answers(connect("127.0.0.1:9")));

  const net::Listener own(network.server, "[::]:7");
  connect("198.18.0.2:7").send("mine");
  EXPECT_EQ(own.accept().receive(4), "mine");
  EXPECT_EQ(daemon->counter("local_connections"), 1);
}

}  // namespace
}  // namespace syngate::runtime_test
