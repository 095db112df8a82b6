#include "dataplane/shared_table.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <thread>
#include <vector>

namespace syngate::dataplane {
namespace {

class SharedTableTest : public testing::Test {
 protected:
  [[nodiscard]] bool blank() const {
    return table.size() == 0 && std::ranges::count(census, 0) == std::ssize(census) &&
           std::ranges::all_of(buckets, [](const sg_bucket& one) { return one.passed == 0; });
  }

  std::vector<sg_bucket> buckets{32};
  std::vector<std::uint8_t> census = std::vector<std::uint8_t>(64);
  SharedTable table{buckets, census};
};

TEST_F(SharedTableTest, EntriesOfOneBucketSpillOverUpToTheProbeLimit) {
  const auto hash = [](__u64 n) { return n << 16 | 30; };
  constexpr std::uint16_t most = SG_BUCKET_ENTRIES * SG_MAX_PROBES;
  for (std::uint16_t n = 1; n <= most; ++n) ASSERT_TRUE(table.add(hash(n), n));
  EXPECT_FALSE(table.add(hash(most + 1), 1));
  for (std::uint16_t n = 1; n <= most; ++n) {
    const auto entry = table.find(hash(n));
    ASSERT_EQ(entry.value, n);
    table.remove(hash(n), entry);
    EXPECT_FALSE(table.find(hash(n)));
  }
  EXPECT_TRUE(blank());
}

TEST_F(SharedTableTest, ThreadsNeverLoseEachOthersEntries) {
  const auto churn = [this](std::uint16_t thread) {
    for (__u64 round = 0; round < 300; ++round) {
      const auto hash = [&](__u64 n) { return sg_spread(round << 32 | n << 8 | thread); };
      for (__u64 n = 0; n < 25; ++n) ASSERT_TRUE(table.add(hash(n), thread));
      for (__u64 n = 0; n < 25; ++n) {
        const auto entry = table.find(hash(n));
        ASSERT_EQ(entry.value, thread);
        table.remove(hash(n), entry);
      }
    }
  };
  std::vector<std::jthread> threads;
  for (std::uint16_t thread = 1; thread <= 4; ++thread) threads.emplace_back(churn, thread);
  threads.clear();
  EXPECT_TRUE(blank());
}

}  // namespace
}  // namespace syngate::dataplane
