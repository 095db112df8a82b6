#include "wire/checksum.hpp"

#include <gtest/gtest.h>

#include <random>
#include <vector>

#include "wire/sequence.hpp"

namespace syngate::wire {
namespace {

// RFC 1071's definition, a byte at a time.
std::uint16_t plain_checksum(Bytes bytes) {
  std::uint64_t sum = 0;
  for (std::size_t i = 0; i < bytes.size(); ++i) sum += i % 2 == 0 ? bytes[i] * 256U : bytes[i];
  while (sum > 0xffff) sum = (sum >> 16) + (sum & 0xffff);
  return static_cast<std::uint16_t>(~sum);
}

std::vector<std::uint8_t> noise(std::size_t size) {
  std::minstd_rand random{1};
  std::vector<std::uint8_t> bytes(size);
  for (auto& byte : bytes) byte = static_cast<std::uint8_t>(random() >> 8);
  return bytes;
}

TEST(Checksum, MatchesTheDefinitionAtEveryLengthAndAlignment) {
  const auto bytes = noise(400);
  for (std::size_t start = 0; start < 33; ++start) {
    for (std::size_t size = 0; size < 300; ++size) {
      const Bytes part = Bytes{bytes}.subspan(start, size);
      ASSERT_EQ(Checksum().add(part).finish(), plain_checksum(part)) << start << " " << size;
    }
  }
}

TEST(Checksum, CopiesExactlyTheBytesThatItSums) {
  const auto bytes = noise(400);
  for (std::size_t start = 0; start < 33; ++start) {
    for (std::size_t size = 0; size < 300; ++size) {
      const Bytes part = Bytes{bytes}.subspan(start, size);
      std::vector<std::uint8_t> copy(size + 2);
      auto expected = copy;
      std::ranges::copy(part, &expected[1]);
      ASSERT_EQ(Checksum().add_and_copy(part, &copy[1]).finish(), plain_checksum(part));
      ASSERT_EQ(copy, expected) << start << " " << size;
    }
  }
}

TEST(Checksum, DoesNotDependOnHowTheBytesAreCut) {
  const auto bytes = noise(301);
  const Bytes all{bytes};
  for (std::size_t cut = 0; cut < 290; ++cut) {
    Checksum sum;
    sum.add(all.first(cut)).add(all.subspan(cut, 7)).add(all.subspan(cut + 7));
    ASSERT_EQ(sum.finish(), plain_checksum(all)) << cut;
  }
}

TEST(Checksum, LosesNoCarryInTheLargestPacket) {
  for (const int fill : {0xff, 0xfe}) {
    const std::vector<std::uint8_t> bytes(65'535, static_cast<std::uint8_t>(fill));
    EXPECT_EQ(Checksum().add(bytes).finish(), plain_checksum(bytes));
  }
}

TEST(Checksum, ANumberCountsAsItsBigEndianBytes) {
  const std::vector<std::uint8_t> bytes{0xff, 0xfe, 0xfd, 0xfc, 0xfb, 0xfa, 0xf9, 0xf8};
  EXPECT_EQ(Checksum().add_number(0xfffefdfcfbfaf9f8).finish(), plain_checksum(bytes));
}

TEST(Sequence, UnwrapsToTheNearestCountAcrossManyWraps) {
  const Seq origin{0xffff'fff0};
  for (const std::int64_t near : {0LL, 0x7fff'ffffLL, 0x1'0000'0000LL, 0x55'ffff'fffeLL}) {
    for (const std::int64_t distance : {-0x7fff'ffffLL, -1LL, 0LL, 100LL, 0x7fff'ffffLL}) {
      EXPECT_EQ(unwrap(origin + (near + distance), origin, near), near + distance);
    }
  }
}

TEST(Sequence, ANarrowDataSequenceNumberTakesItsUpperHalfFromNearby) {
  const Dsn origin{0xffff'ffff'ffff'ff00};
  EXPECT_EQ(unwrap(Dsn{0x10, false}, origin, 0x3'0000'0000), 0x3'0000'0110);
  EXPECT_EQ(unwrap(Dsn{0x10, true}, origin, 0x3'0000'0000), 0x110);
}

}  // namespace
}  // namespace syngate::wire
