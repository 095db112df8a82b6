// The shared hash arithmetic, against OpenSSL's SipHash.
#include <gtest/gtest.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>

#include <array>
#include <cstring>
#include <numeric>
#include <vector>

#include "syngate/abi/cookie.h"

namespace {

constexpr sg_sipkey test_key{0x0706050403020100, 0x0f0e0d0c0b0a0908};

std::array<__u64, 2> reference_hash(const void* message, std::size_t length, std::size_t size) {
  const std::array parameters{OSSL_PARAM_construct_size_t(OSSL_MAC_PARAM_SIZE, &size),
                              OSSL_PARAM_construct_end()};
  std::array<__u64, 2> hash{};
  EXPECT_NE(EVP_Q_mac(nullptr, "SIPHASH", nullptr, nullptr, parameters.data(), &test_key,
                      sizeof test_key, static_cast<const unsigned char*>(message), length,
                      reinterpret_cast<unsigned char*>(hash.data()), sizeof hash, nullptr),
            nullptr);
  return hash;
}

TEST(SipHash, OfTwoWordsIsTheStandardOne) {
  const std::array<__u64, 2> words{0x1122334455667788, 0x99aabbccddeeff00};
  EXPECT_EQ(sg_siphash_2(&test_key, words[0], words[1]), reference_hash(words.data(), 16, 8)[0]);
}

TEST(SipHash, AHandshakesHashAndKeyAreTheWideOutputOverAllItBinds) {
  for (const __u32 v6 : {0U, 1U}) {
    const sg_flow flow{{0x1111, 0x2222, 0x3333, 0x4444}, 0xaabbccdd, v6};
    std::vector<__u64> message(flow.addresses, flow.addresses + (v6 ? 4 : 1));
    message.push_back(0x12345678'aabbccdd);
    message.push_back(0xfedcba'01ff);
    const auto expected = reference_hash(message.data(), 8 * message.size() - 3, 16);

    sg_sipstate state = sg_sip_start_wide(&test_key);
    EXPECT_EQ(sg_handshake_hash(&state, &flow, 0x12345678, sg_handshake_label(0x1ff, 0xfedcba)),
              expected[0]);
    EXPECT_EQ(sg_sip_second_half(&state), expected[1]);
  }
}

}  // namespace
