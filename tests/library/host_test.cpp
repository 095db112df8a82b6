#include "syngate/host.hpp"

#include <gmock/gmock.h>

#include <array>
#include <future>

#include "net/network.hpp"
#include "net/socket.hpp"
#include "net/transfer.hpp"

namespace syngate {
namespace {

using namespace std::chrono_literals;

struct Exchanged {
  std::string received;
  StreamError error = StreamError::none;
  StreamFacts facts;
};

/// Sends a short text and the end, and collects what comes until the peer's end.
class Exchange final : public Session, StreamHandler {
 public:
  Exchange(Loop& loop, StreamPtr stream, std::string_view text,
           std::promise<Exchanged>* promise = nullptr)
      : Session(loop), stream_(std::move(stream)), promise_(promise) {
    stream_->write({reinterpret_cast<const std::uint8_t*>(text.data()), text.size()});
    stream_->shutdown();
    stream_->watch(*this);
  }

 private:
  void on_ready(Stream& stream) override {
    std::array<std::uint8_t, 256> block{};
    while (const auto count = stream.read(block)) {
      received_.append(block.data(), block.data() + count);
    }
    if (stream.error() == StreamError::none && !(stream.at_end() && stream.delivered())) return;
    if (promise_ != nullptr) promise_->set_value({received_, stream.error(), stream.facts()});
    finish();
  }

  StreamPtr stream_;
  std::promise<Exchanged>* promise_;
  std::string received_;
};

/// Keeps a connection open and says nothing.
class Holder final : public Session {
 public:
  Holder(Loop& loop, StreamPtr stream) : Session(loop), stream_(std::move(stream)) {}

 private:
  StreamPtr stream_;
};

class HostTest : public testing::Test {
 protected:
  Exchanged call(const char* to, const ConnectOptions& options) {
    std::promise<Exchanged> promise;
    host->post(host->workers() - 1, [&](Loop& loop) {
      new Exchange(loop, loop.connect(*Endpoint::parse(to), options), "ping", &promise);
    });
    return promise.get_future().get();
  }

  static Host::OnAccept greeting(const char* text) {
    return [text](Loop& loop, StreamPtr stream) { new Exchange(loop, std::move(stream), text); };
  }

  net::Network network{{.queues = 2}};
  std::unique_ptr<Host> host = network.server.run(
      [] { return std::make_unique<Host>(HostOptions{.interface = net::server_device}); });
};

TEST_F(HostTest, ConnectsToLinuxWithFastOpenAndMptcp) {
  const net::Server plain(network.client, "[::]:7", net::serve_echo, {.fastopen = true});
  const net::Server multipath(network.client, "[::]:8", net::serve_echo, {.mptcp = true});
  ConnectOptions options;
  options.fastopen = true;
  for (const char* to : {"198.18.0.1:7", "[2001:db8::1]:7"}) {
    EXPECT_FALSE(call(to, options).facts.fastopen);
    const auto second = call(to, options);
    EXPECT_EQ(second.received, "ping");
    EXPECT_TRUE(second.facts.fastopen);
  }
  EXPECT_EQ(network.client.counter("TcpExtTCPFastOpenPassive"), 2U);

  options = {};
  options.mptcp.enabled = true;
  const auto result = call("198.18.0.1:8", options);
  EXPECT_EQ(result.received, "ping");
  EXPECT_TRUE(result.facts.mptcp);

  EXPECT_EQ(call("198.18.0.1:9", {}).error, StreamError::refused);
  EXPECT_EQ(call("192.0.2.1:9", {}).error, StreamError::unreachable);
  options.source = Address::parse("192.0.2.99");
  EXPECT_EQ(call("198.18.0.1:8", options).error, StreamError::unreachable);
}

TEST_F(HostTest, ListenersComeAndGo) {
  const auto greeting_at = [&](const char* to) {
    return net::Socket::connect(network.client, to).receive_all();
  };
  const auto first = host->listen({.port = 80}, greeting("one"));
  host->listen({.port = 81, .always_stateless = true}, greeting("two"));
  EXPECT_THROW(host->listen({.port = 80}, greeting("clash")), std::runtime_error);
  EXPECT_EQ(greeting_at("198.18.0.2:80"), "one");
  EXPECT_EQ(greeting_at("[2001:db8::2]:81"), "two");

  host->unlisten(first);
  EXPECT_THROW(greeting_at("198.18.0.2:80"), std::runtime_error);
  host->listen({.port = 80}, greeting("three"));
  EXPECT_EQ(greeting_at("198.18.0.2:80"), "three");
  EXPECT_TRUE(host->drain(net::patience));
}

TEST_F(HostTest, ItsEndResetsTheConnectionsThatDidNotDrain) {
  std::promise<void> accepted;
  host->listen({.port = 80}, [&](Loop& loop, StreamPtr stream) {
    new Holder(loop, std::move(stream));
    accepted.set_value();
  });
  const auto client = net::Socket::connect(network.client, "198.18.0.2:80");
  accepted.get_future().wait();
  EXPECT_FALSE(host->drain(10ms));
  host.reset();
  EXPECT_EQ(net::receive_pattern(client).ending, net::Ending::reset);
}

TEST(HostOptions, ACpuThatDoesNotExistIsNamedAndNothingStaysAttached) {
  const net::Network network;
  const HostOptions options{.interface = net::server_device, .workers = {.cpus = {100'000}}};
  EXPECT_THAT([&] { network.server.run([&] { const Host host(options); }); },
              testing::ThrowsMessage<std::runtime_error>(testing::HasSubstr("CPU 100000")));
  EXPECT_THAT(network.server.sh("ip link show srv0"), testing::Not(testing::HasSubstr("xdp")));
}

}  // namespace
}  // namespace syngate
