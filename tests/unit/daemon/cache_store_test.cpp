#include "daemon/cache_store.hpp"

#include <gmock/gmock.h>

#include "config/config.hpp"
#include "keys/sealed.hpp"

namespace syngate::daemon {
namespace {

const std::string stored_records =
    "cookie 192.0.2.1 192.0.2.7 d70c55a1260ab1f4 0 1460 25000\n"
    "cookie 2001:db8::1 2001:db8::7 - 1 0 0\n"
    "failure 192.0.2.1 192.0.2.8 443 silence 3 1728000000\n";

TEST(StoredCookies, VersionOneIsReadAndWrittenBack) {
  const std::string bytes = keys::seal("cookies", 1, stored_records);
  const runtime::CacheContents contents = parse_cache(bytes);
  EXPECT_THAT(contents.cookies.at(0).cookie,
              testing::FieldsAre(testing::Contains(0xd7), 8, false, 1460, Duration(25'000)));
  EXPECT_TRUE(contents.cookies.at(1).cookie.experimental);
  EXPECT_EQ(contents.failures.at(0).remote.to_string(), "192.0.2.8:443");
  EXPECT_EQ(contents.failures.at(0).why, engine::FastOpenFailure::silence);
  EXPECT_EQ(serialize(contents), bytes);
}

TEST(StoredCookies, ARecordThatDoesNotFitIsRefused) {
  const std::string start = "cookie 192.0.2.1 192.0.2.7 ";
  for (const std::string& body :
       {start, start + std::string(34, 'a') + " 0 0 0", start + "abc 0 0 0", start + "zz 0 0 0",
        start + "- 0 65536 0", stored_records + "other"}) {
    EXPECT_THROW(parse_cache(keys::seal("cookies", 1, body)), config::Error) << body;
  }
}

}  // namespace
}  // namespace syngate::daemon
