#include "runtime/cookie_cache.hpp"

#include <gtest/gtest.h>

namespace syngate::runtime {
namespace {

using namespace std::chrono_literals;
using engine::FastOpenFailure;

class CookieCacheTest : public testing::Test {
 protected:
  /// Fails once, and moves the clock to the end of the block.
  std::chrono::seconds fail_and_sit_out() {
    const auto start = now;
    cache.note_failure(client, server, FastOpenFailure::silence);
    while (cache.blocked(client, server)) now += 60s;
    return now - start;
  }

  std::chrono::sys_seconds now{1'800'000'000s};
  MapCookieCache cache{[this] { return now; }};
  const Address client = *Address::parse("192.0.2.1");
  const Address other_client = *Address::parse("192.0.2.2");
  const Endpoint server = *Endpoint::parse("192.0.2.7:443");
  const engine::CachedCookie cookie{.cookie = {1, 2, 3, 4}, .length = 4, .mss = 1400, .rtt = 20ms};
};

TEST_F(CookieCacheTest, KeepsOneCookieForEachPairOfAddresses) {
  cache.store(client, server.address, {.length = 8});
  cache.store(client, server.address, cookie);
  const auto found = cache.find(client, server.address);
  ASSERT_TRUE(found);
  EXPECT_EQ(found->cookie, cookie.cookie);
  EXPECT_EQ(found->mss, 1400);
  EXPECT_EQ(found->rtt, 20ms);
  EXPECT_FALSE(cache.find(other_client, server.address));
  EXPECT_EQ(cache.contents().cookies.size(), 1U);
}

TEST_F(CookieCacheTest, KeepsOnlyEvenCookiesOfFourToSixteenBytes) {
  for (const int length : {2, 5, 18, 255}) {
    const engine::CachedCookie wrong{.length = static_cast<std::uint8_t>(length)};
    cache.restore({.cookies = {{client, server.address, wrong}}});
    EXPECT_FALSE(cache.find(client, server.address)) << length;
  }
}

TEST_F(CookieCacheTest, AFailureBlocksOnlyItsPathAndPort) {
  cache.note_failure(client, server, FastOpenFailure::icmp);
  EXPECT_TRUE(cache.blocked(client, server));
  EXPECT_FALSE(cache.blocked(client, {server.address, 80}));
  EXPECT_FALSE(cache.blocked(other_client, server));
}

TEST_F(CookieCacheTest, BlocksDoubleUpToADayUntilASuccess) {
  EXPECT_EQ(fail_and_sit_out(), 5min);
  EXPECT_EQ(fail_and_sit_out(), 10min);
  EXPECT_EQ(fail_and_sit_out(), 20min);
  for (int i = 0; i < 30; ++i) fail_and_sit_out();
  EXPECT_EQ(fail_and_sit_out(), 24h);
  cache.note_success(client, server);
  EXPECT_EQ(fail_and_sit_out(), 5min);
}

TEST_F(CookieCacheTest, FailuresOfConnectionsUnderWayTogetherCountOnce) {
  for (int i = 0; i < 10; ++i) cache.note_failure(client, server, FastOpenFailure::silence);
  EXPECT_EQ(fail_and_sit_out(), 5min);
}

TEST_F(CookieCacheTest, AClockSetBackDoesNotStretchABlock) {
  cache.note_failure(client, server, FastOpenFailure::silence);
  now -= 1000h;
  EXPECT_FALSE(cache.blocked(client, server));
}

TEST_F(CookieCacheTest, ContentsComeBackAfterAFlush) {
  cache.store(client, server.address, cookie);
  fail_and_sit_out();
  const CacheContents stored = cache.contents();
  const auto revision = cache.revision();
  cache.flush();
  EXPECT_GT(cache.revision(), revision);
  EXPECT_TRUE(cache.contents().cookies.empty());
  EXPECT_TRUE(cache.contents().failures.empty());

  cache.restore(stored);
  EXPECT_TRUE(cache.find(client, server.address));
  EXPECT_EQ(fail_and_sit_out(), 10min);
}

TEST_F(CookieCacheTest, StaysBoundedAtTenTimesItsCapacity) {
  Address remote;
  for (std::uint32_t i = 0; i < 10 * MapCookieCache::capacity; ++i) {
    remote = Address::v4(&i);
    cache.store(client, remote, cookie);
  }
  EXPECT_LE(cache.contents().cookies.size(), MapCookieCache::capacity);
  EXPECT_TRUE(cache.find(client, remote));
}

}  // namespace
}  // namespace syngate::runtime
