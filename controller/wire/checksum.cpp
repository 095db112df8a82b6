#include "wire/checksum.hpp"

#include <cstring>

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

// Sums whole 32-byte blocks as host-order 32-bit words. The compiler maps the lanes to whatever
// vectors the calling function may use.
[[gnu::always_inline]] inline std::uint64_t sum_lanes(const std::uint8_t* at, std::size_t blocks) {
  Lanes low{};
  Lanes high{};
  for (; blocks > 0; --blocks, at += sizeof(Lanes)) {
    Lanes words;
    std::memcpy(&words, at, sizeof words);
    low += words & 0xffffffff;
    high += words >> 32;
  }
  low += high;
  return low[0] + low[1] + low[2] + low[3];
}

#if defined(__x86_64__)
[[gnu::target("avx2")]] std::uint64_t sum_lanes_avx2(const std::uint8_t* at, std::size_t blocks) {
  return sum_lanes(at, blocks);
}
#endif

std::uint64_t sum_blocks(const std::uint8_t* at, std::size_t blocks) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2")) return sum_lanes_avx2(at, blocks);
#endif
  return sum_lanes(at, blocks);
}

std::uint64_t sum_words(Bytes bytes) {
  std::uint64_t sum = 0;
  if (bytes.size() >= 4 * sizeof(Lanes)) {
    sum = sum_blocks(bytes.data(), bytes.size() / sizeof(Lanes));
    bytes = bytes.last(bytes.size() % sizeof(Lanes));
  }
  for (; bytes.size() >= 4; bytes = bytes.subspan(4)) {
    std::uint32_t word;
    std::memcpy(&word, bytes.data(), sizeof word);
    sum += word;
  }
  std::uint32_t tail = 0;
  for (std::size_t i = 0; i < bytes.size(); ++i) tail |= std::uint32_t{bytes[i]} << (24 - 8 * i);
  return sum + network_order(tail);
}

}  // namespace

Checksum& Checksum::add(Bytes bytes) {
  const std::uint16_t sum = network_order(fold(sum_words(bytes)));
  sum_ += odd_ ? __builtin_bswap16(sum) : sum;
  odd_ ^= (bytes.size() & 1) != 0;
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
