#include "wire/checksum.hpp"

#include <cstring>

#if defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "wire/bytes.hpp"

namespace syngate::wire {
namespace {

std::uint64_t halve(std::uint64_t sum) { return (sum & 0xffffffff) + (sum >> 32); }

std::uint16_t fold(std::uint64_t sum) {
  sum = halve(halve(sum));
  sum = (sum & 0xffff) + (sum >> 16);
  return static_cast<std::uint16_t>(sum + (sum >> 16));
}

using Lanes = std::uint64_t __attribute__((vector_size(32)));

// Sums whole 32-byte blocks as host-order 32-bit words, and copies them if asked to. The compiler
// maps the lanes to whatever vectors the calling function may use.
template <bool Copy>
[[gnu::always_inline]] inline std::uint64_t sum_lanes(const std::uint8_t* from, std::uint8_t* to,
                                                      std::size_t size) {
  Lanes all{};
  Lanes high{};
  for (std::size_t at = 0; at < size; at += sizeof(Lanes)) {
    Lanes words;
    std::memcpy(&words, from + at, sizeof words);
    if constexpr (Copy) std::memcpy(to + at, &words, sizeof words);
    all += words;
    high += words >> 32;
  }
  // Without the upper words, the wrapped sum is that of the lower ones.
  all += high - (high << 32);
  return all[0] + all[1] + all[2] + all[3];
}

#if defined(__x86_64__)
template <bool Copy>
[[gnu::target("avx2")]] std::uint64_t sum_lanes_avx2(const std::uint8_t* from, std::uint8_t* to,
                                                     std::size_t size) {
  return sum_lanes<Copy>(from, to, size);
}
#elif defined(__aarch64__)
// One NEON instruction widens pairs of words and adds them to 64-bit lanes.
template <bool Copy>
std::uint64_t sum_lanes_neon(const std::uint8_t* from, std::uint8_t* to, std::size_t size) {
  uint64x2_t first = vdupq_n_u64(0);
  uint64x2_t second = vdupq_n_u64(0);
  for (std::size_t at = 0; at < size; at += sizeof(Lanes)) {
    const uint8x16x2_t block = vld1q_u8_x2(from + at);
    if constexpr (Copy) vst1q_u8_x2(to + at, block);
    first = vpadalq_u32(first, vreinterpretq_u32_u8(block.val[0]));
    second = vpadalq_u32(second, vreinterpretq_u32_u8(block.val[1]));
  }
  return vaddvq_u64(vaddq_u64(first, second));
}
#endif

template <bool Copy>
std::uint64_t sum_blocks(const std::uint8_t* from, std::uint8_t* to, std::size_t size) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2")) return sum_lanes_avx2<Copy>(from, to, size);
#endif
#if defined(__aarch64__)
  return sum_lanes_neon<Copy>(from, to, size);
#else
  return sum_lanes<Copy>(from, to, size);
#endif
}

template <bool Copy>
std::uint16_t sum_words(Bytes bytes, std::uint8_t* to) {
  std::uint64_t sum = 0;
  std::size_t at = 0;
  if (bytes.size() >= 4 * sizeof(Lanes)) {
    at = bytes.size() - bytes.size() % sizeof(Lanes);
    sum = sum_blocks<Copy>(bytes.data(), to, at);
  }
  for (; at + 4 <= bytes.size(); at += 4) {
    std::uint32_t word;
    std::memcpy(&word, &bytes[at], sizeof word);
    if constexpr (Copy) std::memcpy(to + at, &word, sizeof word);
    sum += word;
  }
  std::uint32_t tail = 0;
  for (unsigned shift = 24; at < bytes.size(); ++at, shift -= 8) {
    if constexpr (Copy) to[at] = bytes[at];
    tail |= std::uint32_t{bytes[at]} << shift;
  }
  return network_order(fold(sum + network_order(tail)));
}

}  // namespace

Checksum& Checksum::add(Bytes bytes) {
  return add_piece(sum_words<false>(bytes, nullptr), bytes.size());
}

Checksum& Checksum::add_and_copy(Bytes bytes, std::uint8_t* to) {
  return add_piece(sum_words<true>(bytes, to), bytes.size());
}

Checksum& Checksum::add_piece(std::uint16_t sum, std::size_t size) {
  sum_ += odd_ ? __builtin_bswap16(sum) : sum;
  odd_ ^= (size & 1) != 0;
  return *this;
}

Checksum& Checksum::add_number(std::uint64_t value) {
  sum_ += halve(value);
  return *this;
}

std::uint16_t Checksum::finish() const { return static_cast<std::uint16_t>(~fold(sum_)); }

Checksum pseudo_header(const Address& a, const Address& b, std::uint8_t protocol,
                       std::size_t length) {
  // The prefix of a mapped IPv4 address sums to ffff, which is zero in one's complement.
  Checksum sum;
  sum.add_number(load64(a.bytes.data())).add_number(load64(&a.bytes[8]));
  sum.add_number(load64(b.bytes.data())).add_number(load64(&b.bytes[8]));
  return sum.add_number(protocol).add_number(length);
}

}  // namespace syngate::wire
