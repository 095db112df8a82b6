// The channel between two processes, and the offer that a new one reads from it.
#include <fcntl.h>
#include <gmock/gmock.h>
#include <sys/socket.h>

#include "daemon/take_over.hpp"
#include "sys/error.hpp"
#include "sys/identity.hpp"

namespace syngate::daemon {
namespace {

TEST(Channel, CarriesALongMessageWithManyDescriptors) {
  auto [near, far] = Channel::pair();
  sys::LentDescriptors lent;
  for (int i = 0; i < 300; ++i) lent["fd/" + std::to_string(i)] = STDERR_FILENO;
  const std::string text(100'000, 'x');
  ASSERT_TRUE(near.send({{"text", text}}, lent));
  const Message message = far.receive().value();
  EXPECT_EQ(message.body["text"], text);
  ASSERT_EQ(message.descriptors.size(), 300U);
  EXPECT_EQ(::fcntl(message.descriptors.at("fd/299").get(), F_GETFD), FD_CLOEXEC);
  EXPECT_FALSE(far.receive() || far.closed());
  near.release();
  EXPECT_FALSE(far.receive());
  EXPECT_TRUE(far.closed());
}

TEST(Channel, WhatIsNoMessageClosesIt) {
  for (const std::string bytes : {"hello", ".{", ".[]", R"(.{"descriptors":["missing"]})"}) {
    auto [near, far] = Channel::pair();
    ASSERT_GT(::send(near.fd(), bytes.data(), bytes.size(), 0), 0);
    EXPECT_FALSE(far.receive());
    EXPECT_TRUE(far.closed()) << bytes;
  }
}

TakeOver read_offer(int version) {
  Json offer = Json::parse(R"({
    "type": "offer", "version": "0.3.0", "pid": 4711, "generation": 2, "state_dir": "/",
    "started_nanoseconds": 1000, "interfaces": ["eth0"], "queues_for_xdp": {"eth0": 4},
    "table_key": [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 18446744073709551615],
    "ids": {"web": 0}, "names": [[0, "web"]], "last_id": 0,
    "fastopen_limits": {"web": 7}, "uto_policies": {"web": null}})");
  offer["handover_version"] = version;
  offer["namespace"] = sys::namespace_cookie();
  auto [old, fresh] = Channel::pair();
  old.send(offer);
  config::Config config;
  config.interfaces = {"eth0"};
  config.state_dir = "/";
  return {std::move(fresh), config};
}

TEST(Offer, Version1IsRead) {
  const TakeOver taken = read_offer(1);
  EXPECT_EQ(taken.inheritance()->generation, 2U);
  EXPECT_EQ(taken.inheritance()->table_key.words[11], UINT64_MAX);
  EXPECT_EQ(taken.inheritance()->queues_for_xdp.at("eth0"), 4U);
}

TEST(Offer, AnotherVersionIsNamedWithTheRemedy) {
  EXPECT_THAT([] { read_offer(99); },
              testing::ThrowsMessage<sys::Error>(testing::ContainsRegex(
                  "syngate 0.3.0 .pid 4711.: its hand-over has version 99.*Restart it")));
}

}  // namespace
}  // namespace syngate::daemon
