#include "frames/options.hpp"

#include <utility>

namespace syngate::frames::option {
namespace {

std::vector<std::pair<std::uint8_t, Buffer>> split(View options) {
  std::vector<std::pair<std::uint8_t, Buffer>> found;
  for (std::size_t at = 0; at < options.size() && options[at] != 0;) {
    if (options[at] == 1) {
      ++at;
      continue;
    }
    const std::size_t length = read<std::uint8_t>(options, at + 1);
    if (length < 2) throw std::runtime_error("an option's length is below 2");
    found.emplace_back(options[at], slice(options, at + 2, length - 2));
    at += length;
  }
  return found;
}

}  // namespace

Buffer raw(std::uint8_t kind, const Buffer& body) {
  return join({{kind}, number(body.size() + 2, 1), body});
}

Buffer timestamps(std::uint32_t value, std::uint32_t echo) {
  return raw(kind_timestamps, join({number(value, 4), number(echo, 4)}));
}

Buffer experimental_fastopen(const Buffer& cookie) {
  return raw(kind_experiment, join({{0xf9, 0x89}, cookie}));
}

Buffer mp_capable(std::uint8_t version, std::uint8_t flags) {
  return raw(kind_mptcp, {version, flags});
}

Buffer mp_keys(std::uint64_t sender, std::uint64_t receiver,
               std::optional<std::uint16_t> data_length) {
  return raw(kind_mptcp, join({{0x01, 0x01},
                               number(sender, 8),
                               number(receiver, 8),
                               data_length ? number(*data_length, 2) : Buffer{}}));
}

Buffer mp_join(std::uint32_t token, std::uint32_t nonce) {
  return raw(kind_mptcp, join({{0x10, 0x01}, number(token, 4), number(nonce, 4)}));
}

Buffer dss(std::uint64_t data_seq, std::uint32_t subflow_seq, std::uint16_t length) {
  return raw(kind_mptcp,
             join({{0x20, 0x0c}, number(data_seq, 8), number(subflow_seq, 4), number(length, 2)}));
}

Buffer linux_syn(std::uint16_t size, std::uint32_t time) {
  return join({mss(size), sack(), timestamps(time), nop(), scale(7)});
}

Buffer windows_syn(std::uint16_t size) {
  return join({mss(size), nop(), scale(8), nop(2), sack()});
}

Buffer macos_syn(std::uint16_t size, std::uint32_t time) {
  return join({mss(size), nop(), scale(6), nop(2), timestamps(time), sack(), end(2)});
}

Buffer freebsd_syn(std::uint16_t size, std::uint32_t time) {
  return join({mss(size), nop(), scale(6), sack(), timestamps(time)});
}

Buffer kinds(View options) {
  Buffer found;
  for (const auto& [kind, body] : split(options)) found.push_back(kind);
  return found;
}

std::optional<Buffer> find(View options, std::uint8_t kind) {
  for (auto& [found, body] : split(options)) {
    if (found == kind) return std::move(body);
  }
  return std::nullopt;
}

}  // namespace syngate::frames::option
