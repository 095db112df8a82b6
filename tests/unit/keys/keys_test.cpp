#include <gmock/gmock.h>
#include <sys/stat.h>

#include "keys/keyring.hpp"
#include "keys/sealed.hpp"
#include "net/files.hpp"
#include "sys/error.hpp"

namespace syngate::keys {
namespace {

using namespace std::chrono_literals;
using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsSupersetOf;
using testing::Not;
using testing::ThrowsMessage;

const std::string first_secret = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
const std::string second_secret(64, '7');
const std::string spelled = "00112233-44556677-8899aabb-ccddeeff";
constexpr WallTime midnight{20'000 * 24h};

TEST(Key, DerivationNeverChanges) {
  // openssl kdf -keylen 16 -kdfopt digest:SHA256 -kdfopt hexkey:SECRET
  //   -kdfopt salt:'syngate v1' -kdfopt info:'fastopen 20000' HKDF
  EXPECT_EQ(to_hex(derive(parse_secret(first_secret), "fastopen", 20'000)),
            "742038243bae448ccbd8f30594f8a183");
}

TEST(Key, IsSpelledInLittleEndianWords) {
  const Key key = parse_keys(" 00112233-44556677-8899AABB-CCDDEEFF\r\n").at(0);
  EXPECT_EQ(to_hex(key), "3322110077665544bbaa9988ffeeddcc");
  EXPECT_EQ(format_key(key), spelled);
  EXPECT_THAT(parse_keys(spelled + ", " + spelled), ElementsAre(key, key));
}

TEST(Key, AnErrorMessageDoesNotRepeatTheKey) {
  const std::string three = spelled + "," + spelled + "," + spelled;
  for (const std::string& wrong :
       {spelled.substr(0, 34), spelled + "0", spelled + "-", "g" + spelled.substr(1), std::string(),
        three, spelled + ",00000000-00000000-00000000-00000000"}) {
    EXPECT_THAT([&] { parse_keys(wrong); }, ThrowsMessage<config::Error>(Not(HasSubstr("4455"))));
  }
}

TEST(Secret, IsReadAsPeopleSaveIt) {
  std::string utf16 = "\xff\xfe";
  for (const char digit : first_secret + "\r\n")
    utf16 += {static_cast<char>(std::toupper(digit)), 0};
  for (const std::string& bytes :
       {utf16, "\xef\xbb\xbf" + first_secret + "\r\n", "# cl\xe9\n\n  " + first_secret + " \n\n",
        first_secret.substr(0, 60) + "\n" + first_secret.substr(60)}) {
    EXPECT_EQ(to_hex(parse_secret(bytes)), first_secret);
  }
  EXPECT_THAT([] { parse_secret(first_secret.substr(1)); },
              ThrowsMessage<config::Error>(HasSubstr("has 63 digits")));
  EXPECT_THROW(parse_secret(first_secret + "\n" + second_secret), config::Error);
  EXPECT_THROW(parse_secret("-" + first_secret.substr(1)), config::Error);
}

TEST(StoredState, AnyChangedByteOrCutIsNoticed) {
  const State state{parse_secret(first_secret), midnight,     3, parse_keys(spelled),
                    parse_keys(spelled),        midnight + 1s};
  const std::string bytes = serialize(state);
  EXPECT_EQ(parse_state(bytes), state);
  for (std::size_t at = 0; at < bytes.size(); ++at) {
    std::string damaged = bytes;
    damaged[at] ^= 1;
    EXPECT_THROW(parse_state(damaged), config::Error) << at;
    EXPECT_THROW(parse_state(bytes.substr(0, at)), config::Error) << at;
  }
  EXPECT_THAT([] { parse_state(seal("keys", 2, "")); },
              ThrowsMessage<config::Error>(HasSubstr("version 1")));
}

class KeyringTest : public testing::Test {
 protected:
  Keyring alone(WallTime now = midnight) const { return {{}, folder.path(), now}; }
  Keyring in_fleet(const net::TempDir& state) const {
    return {{secret_file}, state.path(), midnight};
  }
  void SetUp() override { net::write_file(secret_file, first_secret); }

  net::TempDir folder;
  std::string secret_file = folder / "secret";
};

TEST_F(KeyringTest, TimedRotationKeepsThePreviousKeyForOneEpoch) {
  const Keyring ring = alone(midnight + 5h);
  const Key first = ring.fastopen(midnight + 5h).live[0];
  EXPECT_EQ(ring.fastopen(midnight + 29h - 1s).live[0], first);
  EXPECT_EQ(ring.fastopen(midnight + 6h).next_rotation, midnight + 29h);
  EXPECT_THAT(ring.fastopen(midnight + 29h).live, ElementsAre(Not(first), first));
  EXPECT_THAT(ring.fastopen(midnight + 53h - 1s).live, Contains(first));
  EXPECT_THAT(ring.fastopen(midnight + 53h).live, Not(Contains(first)));
}

TEST_F(KeyringTest, SetSuspendsRotationUntilRotateAndOutlivesARestart) {
  const Key key = parse_keys(spelled)[0];
  alone().set({key});
  Keyring ring = alone(midnight + 100h);
  EXPECT_THAT(ring.fastopen(midnight + 100h).live, ElementsAre(key));
  ring.rotate(midnight + 100h);
  const auto rotated = ring.fastopen(midnight + 100h).live;
  EXPECT_THAT(rotated, ElementsAre(Not(key), key));
  EXPECT_EQ(alone().fastopen(midnight + 124h - 1s).live, rotated);
  EXPECT_THAT(ring.fastopen(midnight + 124h).live, ElementsAre(Not(rotated[0]), rotated[0]));

  ring.rotate(midnight + 100h);
  EXPECT_THAT(ring.fastopen(midnight + 100h).live, ElementsAre(Not(rotated[0]), rotated[0]));
  struct stat facts{};
  ASSERT_EQ(::stat((folder / "keys").c_str(), &facts), 0);
  EXPECT_EQ(facts.st_mode & 0777, 0600U);
}

TEST_F(KeyringTest, NodesThirtySecondsApartAcceptEachOthersKeyAtEveryMoment) {
  const net::TempDir other;
  const Keyring behind = in_fleet(folder);
  const Keyring ahead = in_fleet(other);
  for (WallTime now = midnight - 100s; now < midnight + 100s; now += 1s) {
    const auto ours = behind.fastopen(now).live;
    const auto theirs = ahead.fastopen(now + 30s).live;
    ASSERT_THAT(ours, ElementsAre(testing::_, testing::_));
    ASSERT_THAT(ours, Contains(theirs[0]));
    ASSERT_THAT(theirs, Contains(ours[0]));
  }
  EXPECT_NE(behind.fastopen(midnight - 1s).live[0], behind.fastopen(midnight).live[0]);
}

TEST_F(KeyringTest, AReplacedSecretsKeysLiveAsLongAsTheyWouldHave) {
  Keyring ring = in_fleet(folder);
  const auto before = ring.fastopen(midnight + 1h).live;
  net::write_file(secret_file, second_secret);
  ring.refresh(midnight + 1h);

  const net::TempDir newcomer;
  EXPECT_THAT(
      ring.fastopen(midnight + 1h).live,
      ElementsAre(in_fleet(newcomer).fastopen(midnight + 1h).live[0], before[0], before[1]));
  EXPECT_THAT(in_fleet(folder).fastopen(midnight + 23h).live, IsSupersetOf(before));
  EXPECT_THAT(ring.fastopen(midnight + 47h).live,
              testing::AllOf(Contains(before[0]), Not(Contains(before[1]))));
  EXPECT_EQ(ring.fastopen(midnight + 48h).live, in_fleet(newcomer).fastopen(midnight + 48h).live);
  EXPECT_THAT(net::read_file(folder / "keys"), Not(HasSubstr(second_secret)));
}

TEST_F(KeyringTest, AHalfWrittenSecretFileChangesNothing) {
  Keyring ring = in_fleet(folder);
  net::write_file(secret_file, second_secret.substr(0, 20));
  ring.refresh(midnight);
  EXPECT_EQ(to_hex(ring.secret()), first_secret);
  EXPECT_THAT(ring.complaint(), HasSubstr(secret_file));
  net::write_file(secret_file, first_secret);
  ring.refresh(midnight);
  EXPECT_EQ(ring.complaint(), "");
}

TEST_F(KeyringTest, InAFleetRotateOnlyEndsSet) {
  Keyring ring = in_fleet(folder);
  const Key derived = ring.fastopen(midnight).live[0];
  EXPECT_THAT([&] { ring.rotate(midnight); },
              ThrowsMessage<sys::Error>(HasSubstr("Replace that file")));
  ring.set(parse_keys(spelled));
  ring.rotate(midnight);
  EXPECT_EQ(ring.fastopen(midnight).live[0], derived);
}

TEST_F(KeyringTest, JoiningAFleetOrChangingThePeriodKeepsCookiesValid) {
  Keyring ring = alone();
  for (const config::KeySettings& settings :
       {config::KeySettings{secret_file}, config::KeySettings{secret_file, 1h}}) {
    const Key before = ring.fastopen(midnight).live[0];
    ring.configure(settings, midnight);
    EXPECT_THAT(ring.fastopen(midnight).live, ElementsAre(Not(before), before, testing::_));
  }
}

TEST_F(KeyringTest, ADamagedFileIsNamedAndLeftAlone) {
  net::write_file(folder / "keys", "");
  EXPECT_THAT([&] { alone(); }, ThrowsMessage<sys::Error>(HasSubstr(folder / "keys")));
  EXPECT_EQ(net::read_file(folder / "keys"), "");
}

}  // namespace
}  // namespace syngate::keys
