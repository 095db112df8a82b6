#include "wire/options.hpp"

#include <gtest/gtest.h>

#include "frames/options.hpp"

namespace syngate::wire {
namespace {

namespace option = frames::option;
using namespace std::chrono_literals;
using frames::Buffer;
using frames::join;
using frames::number;

// The result's views point into `bytes`.
Options read_all(const Buffer& bytes) {
  Options options;
  EXPECT_TRUE(parse_options(bytes, options));
  return options;
}

MptcpSignals read_mptcp(const Buffer& body) { return read_all(option::raw(30, body)).mptcp; }

/// Checks that writing a value gives an MPTCP option with this body.
template <typename Value>
void expect_written(const Value& value, const Buffer& body) {
  OptionWriter out;
  write(out, value);
  EXPECT_EQ(option::find(out.padded(), 30), body);
}

TEST(Options, TheSynsOfRealSystemsAreRead) {
  for (const auto& [bytes, scale, stamped] : {std::tuple{option::linux_syn(), 7, true},
                                              {option::windows_syn(), 8, false},
                                              {option::macos_syn(), 6, true},
                                              {option::freebsd_syn(), 6, true}}) {
    const Options options = read_all(bytes);
    EXPECT_EQ(options.mss, 1460);
    EXPECT_EQ(options.window_scale, scale);
    EXPECT_TRUE(options.sack_permitted);
    EXPECT_EQ(options.timestamps.value_or(Timestamps{}).value, stamped ? 1000U : 0U);
  }
}

TEST(Options, AnyAlignmentIsRead) {
  const Buffer cookie{1, 2, 3, 4, 5, 6};
  for (std::size_t shift = 0; shift < 8; ++shift) {
    const Options options = read_all(join(
        {option::nop(shift), option::fastopen(cookie), option::timestamps(7, 9), option::uto(5)}));
    EXPECT_TRUE(std::ranges::equal(options.fastopen.value().cookie(), cookie));
    EXPECT_EQ(options.timestamps.value().echo, 9U);
    EXPECT_EQ(options.user_timeout, 5s);
  }
}

TEST(Options, UnknownKindsAndWrongLengthsAreSkipped) {
  const Options options =
      read_all(join({option::raw(99, {1}), option::raw(2, {5}), option::raw(3, {}),
                     option::raw(4, {1}), option::raw(5, Buffer(7)), option::raw(8, Buffer(4)),
                     option::raw(254, {1, 2}), option::uto(9)}));
  EXPECT_FALSE(options.mss || options.window_scale || options.sack_permitted ||
               options.timestamps || options.fastopen);
  EXPECT_EQ(options.sack_count(), 0U);
  EXPECT_EQ(options.user_timeout, 9s);
}

TEST(Options, NothingBehindTheEndOfTheListCounts) {
  EXPECT_FALSE(read_all(join({option::end(), option::mss(1)})).mss);
}

TEST(Options, ABrokenLengthStopsTheReading) {
  for (const Buffer& broken : {Buffer{8}, Buffer{8, 0, 3, 3, 1}, Buffer{8, 1}, Buffer{8, 10, 0}}) {
    Options options;
    EXPECT_FALSE(parse_options(join({option::mss(500), broken}), options));
    EXPECT_EQ(options.mss, 500);
    EXPECT_FALSE(options.window_scale);
  }
}

TEST(Options, FastOpenLengthsAreZeroOrEvenFromFourToSixteen) {
  for (std::size_t size = 0; size <= 20; ++size) {
    const bool valid = size == 0 || (size % 2 == 0 && size >= 4 && size <= 16);
    EXPECT_EQ(read_all(option::fastopen(Buffer(size))).fastopen.has_value(), valid) << size;
    EXPECT_EQ(read_all(option::experimental_fastopen(Buffer(size))).fastopen.has_value(), valid);
  }
}

TEST(Options, AUserTimeoutIsNeverRoundedDownOrToZero) {
  for (const auto& [timeout, field] :
       {std::pair{0s, 1U}, {32'767s, 0x7fffU}, {32'768s, 0x8000U | 547}, {100'000'000s, 0xffffU}}) {
    OptionWriter out;
    write_user_timeout(out, timeout);
    EXPECT_TRUE(std::ranges::equal(out.padded(), join({{28, 4}, number(field, 2)})));
  }
}

TEST(Options, OnlyTheSackBlocksThatFitAreWritten) {
  const std::array<SackBlock, 4> blocks{{{{1}, {2}}, {{3}, {4}}, {{5}, {6}}, {{7}, {8}}}};
  OptionWriter out;
  write_aligned(out, {});
  EXPECT_EQ(write_sack(out, blocks), 3U);
  Options options;
  parse_options(out.padded(), options);
  EXPECT_EQ(options.sack_block(2).end, Seq{6});
  EXPECT_EQ(write_sack(out, blocks), 0U);
}

TEST(MptcpOptions, MpCapableHasTheLayoutOfEachLength) {
  const Buffer body = join({{0x01, 0xa1}, number(1, 8), number(2, 8), number(3, 2), number(4, 2)});
  for (const std::size_t size : {2U, 10U, 18U, 20U, 22U}) {
    const Buffer part = frames::slice(body, 0, size);
    expect_written(read_mptcp(part).capable.value(), part);
  }
  const MpCapable whole = read_mptcp(body).capable.value();
  EXPECT_TRUE(whole.checksum_required && whole.no_initial_joins);
  EXPECT_EQ(std::tuple(whole.sender_key, whole.receiver_key, whole.data_length, whole.checksum),
            std::tuple(1U, 2U, 3, 4));
}

TEST(MptcpOptions, ADssHasTheLayoutOfEachWidth) {
  for (const std::uint8_t flags : Buffer{0x01, 0x03, 0x04, 0x0c, 0x05, 0x17, 0x0d, 0x1f}) {
    const Buffer ack = (flags & 1) != 0 ? number(11, (flags & 2) != 0 ? 8 : 4) : Buffer{};
    const Buffer mapping =
        join({number(12, (flags & 8) != 0 ? 8 : 4), {0, 0, 0, 13, 0, 14, 0, 15}});
    const Buffer body = join({{0x20, flags}, ack, (flags & 4) != 0 ? mapping : Buffer{}});
    const Dss dss = read_mptcp(body).dss.value();
    EXPECT_EQ(dss.data_ack.value_or(Dsn{}).value, (flags & 1) != 0 ? 11U : 0U);
    if (const auto& read = dss.mapping) {
      EXPECT_EQ(std::tuple(read->dsn.value, read->subflow_seq, read->length, read->checksum),
                std::tuple(12U, 13U, 14, 15));
      EXPECT_EQ(read->data_fin, (flags & 0x10) != 0);
    }
    expect_written(dss, body);
  }
}

TEST(MptcpOptions, JoinsHaveTheirLayouts) {
  expect_written(MpJoinSyn{true, 2, 3, 4}, {0x11, 2, 0, 0, 0, 3, 0, 0, 0, 4});
  const Buffer syn_ack = join({{0x10, 2}, number(3, 8), number(4, 4)});
  expect_written(MpJoinSynAck{false, 2, 3, 4}, syn_ack);
  expect_written(read_mptcp(syn_ack).join_syn_ack.value(), syn_ack);
  const Buffer ack = join({{0x10, 0}, Buffer(20, 9)});
  expect_written(read_mptcp(ack).join_ack.value(), ack);
}

TEST(MptcpOptions, AddAddrHasTheLayoutOfEachFamilyWithAndWithoutPortAndEcho) {
  for (const Buffer& address : {Buffer(4, 0x20), Buffer(16, 0x20)}) {
    for (const Buffer& port : {Buffer{}, number(443, 2)}) {
      for (const Buffer& body :
           {join({{0x30, 5}, address, port, number(6, 8)}), join({{0x31, 5}, address, port})}) {
        const AddAddress read = read_mptcp(body).add_address.value();
        EXPECT_EQ(read.endpoint.port, port.empty() ? 0 : 443);
        EXPECT_EQ(read.hmac.has_value(), body[0] == 0x30);
        expect_written(read, body);
      }
    }
  }
}

TEST(MptcpOptions, WrongLengthsVersionsAndSubtypesAreMalformed) {
  for (const Buffer& body :
       {Buffer{}, Buffer{0x00, 0x01}, Buffer{0x01, 0x41}, Buffer{0x01, 0x00}, Buffer{0x01, 0x01, 0},
        Buffer{0x10, 0, 0}, Buffer{0x20, 0x01, 0}, Buffer{0x30, 1, 1, 2, 3, 4}, Buffer{0x40},
        Buffer{0x60, 0}, Buffer{0x70, 0}, Buffer{0x80}, Buffer{0xe0, 0}}) {
    EXPECT_TRUE(read_mptcp(body).malformed) << testing::PrintToString(body);
  }
}

}  // namespace
}  // namespace syngate::wire
