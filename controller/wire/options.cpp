#include "wire/options.hpp"

#include <algorithm>

namespace syngate::wire {
namespace {

enum Kind : std::uint8_t {
  kind_end = 0,
  kind_nop = 1,
  kind_mss = 2,
  kind_window_scale = 3,
  kind_sack_permitted = 4,
  kind_sack = 5,
  kind_timestamps = 8,
  kind_user_timeout = 28,
  kind_fastopen = 34,
  kind_experiment = 254,
};

constexpr std::uint16_t fastopen_experiment = 0xf989;
constexpr std::uint16_t timeout_in_minutes = 0x8000;
constexpr std::uint16_t timeout_mask = 0x7fff;

void read_fastopen(Bytes cookie, bool experimental, Options& into) {
  const auto size = cookie.size();
  if (size != 0 && (size < 4 || size > 16 || size % 2 != 0)) return;
  into.fastopen = {{}, static_cast<std::uint8_t>(size), experimental};
  std::ranges::copy(cookie, into.fastopen->bytes.begin());
}

void read_user_timeout(std::uint16_t field, Options& into) {
  const int count = field & timeout_mask;
  if (count == 0) return;  // Reserved (RFC 5482 3.4).
  into.user_timeout = std::chrono::seconds((field & timeout_in_minutes) != 0 ? 60 * count : count);
}

void read_option(std::uint8_t kind, Bytes body, Options& into) {
  const auto size = body.size();
  switch (kind) {
    case kind_mss:
      if (size == 2) into.mss = load16(body.data());
      break;
    case kind_window_scale:
      if (size == 1) into.window_scale = std::min<std::uint8_t>(body[0], 14);
      break;
    case kind_sack_permitted: into.sack_permitted |= size == 0; break;
    case kind_sack:
      if (size % 8 == 0) into.sack = body;
      break;
    case kind_timestamps:
      if (size == 8) into.timestamps = {load32(body.data()), load32(&body[4])};
      break;
    case kind_user_timeout:
      if (size == 2) read_user_timeout(load16(body.data()), into);
      break;
    case mptcp_kind: parse_mptcp_option(body, into.mptcp); break;
    case kind_fastopen: read_fastopen(body, false, into); break;
    case kind_experiment:
      if (size >= 2 && load16(body.data()) == fastopen_experiment) {
        read_fastopen(body.subspan(2), true, into);
      }
      break;
    default: break;
  }
}

}  // namespace

bool parse_options(Bytes bytes, Options& into) {
  while (!bytes.empty() && bytes[0] != kind_end) {
    std::size_t length = 1;
    if (bytes[0] != kind_nop) {
      length = bytes.size() >= 2 ? bytes[1] : 0;
      if (length < 2 || length > bytes.size()) return false;
      read_option(bytes[0], bytes.subspan(2, length - 2), into);
    }
    bytes = bytes.subspan(length);
  }
  return true;
}

void write_mss(OptionWriter& out, std::uint16_t mss) { out.begin(kind_mss, 4).put(mss); }

void write_window_scale(OptionWriter& out, std::uint8_t scale) {
  out.begin(kind_window_scale, 3).put(scale);
}

void write_sack_permitted(OptionWriter& out) { out.begin(kind_sack_permitted, 2); }

void write(OptionWriter& out, Timestamps timestamps) {
  out.begin(kind_timestamps, timestamps_size).put(timestamps.value).put(timestamps.echo);
}

void write_aligned(OptionWriter& out, Timestamps timestamps) {
  out.put(std::uint8_t{kind_nop}).put(std::uint8_t{kind_nop});
  write(out, timestamps);
}

std::size_t write_sack(OptionWriter& out, std::span<const SackBlock> blocks) {
  if (blocks.empty() || !out.fits(10)) return 0;
  const auto count = std::min(static_cast<unsigned>(blocks.size()), (out.room() - 2) / 8);
  out.begin(kind_sack, 2 + 8 * count);
  for (const auto& block : blocks.first(count)) out.put(block.begin.value).put(block.end.value);
  return count;
}

void write(OptionWriter& out, const FastOpenOption& option) {
  out.begin(option.experimental ? kind_experiment : kind_fastopen, option.size());
  if (option.experimental) out.put(fastopen_experiment);
  out.put(option.cookie());
}

void write_user_timeout(OptionWriter& out, std::chrono::seconds timeout) {
  std::int64_t field = std::max<std::int64_t>(timeout.count(), 1);
  if (field > timeout_mask) {
    field = timeout_in_minutes | std::min<std::int64_t>((field + 59) / 60, timeout_mask);
  }
  out.begin(kind_user_timeout, user_timeout_size).put(static_cast<std::uint16_t>(field));
}

}  // namespace syngate::wire
