#include "config/text.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <boost/locale/utf.hpp>
#include <iterator>
#include <numeric>
#include <vector>

#include "sys/log.hpp"

namespace syngate::config {
namespace {

using namespace std::string_view_literals;
namespace utf = boost::locale::utf;

template <class Unit>
std::vector<Unit> code_units(std::string_view bytes, bool big_endian) {
  std::vector<Unit> units;
  for (; bytes.size() >= sizeof(Unit); bytes.remove_prefix(sizeof(Unit))) {
    std::uint32_t value = 0;
    for (std::size_t i = 0; i < sizeof(Unit); ++i) {
      value = value << 8 | static_cast<std::uint8_t>(bytes[big_endian ? i : sizeof(Unit) - 1 - i]);
    }
    units.push_back(static_cast<Unit>(value));
  }
  return units;
}

template <class Unit>
std::string to_utf8(std::string_view bytes, bool big_endian) {
  const std::vector<Unit> units = code_units<Unit>(bytes, big_endian);
  std::string text;
  bool after_cr = false;
  for (auto at = units.begin(); at != units.end();) {
    const auto start = at;
    const utf::code_point point = utf::utf_traits<Unit>::decode(at, units.end());
    if (point == utf::illegal || point == utf::incomplete) {
      text += replacement_character;
      at = start + 1;  // What follows a code page's letter may be the line's end.
    } else if (point == '\r') {
      text += '\n';
    } else if (point != 0xfeff && !(point == '\n' && after_cr)) {
      utf::utf_traits<char>::encode(point, std::back_inserter(text));
    }
    after_cr = point == '\r';
  }
  return text;
}

/// Damerau's distance, in which two swapped letters are one edit.
std::size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<std::vector<std::size_t>> cost(a.size() + 1, std::vector<std::size_t>(b.size() + 1));
  std::iota(cost[0].begin(), cost[0].end(), 0);
  for (std::size_t i = 1; i <= a.size(); ++i) {
    cost[i][0] = i;
    for (std::size_t j = 1; j <= b.size(); ++j) {
      cost[i][j] = std::min({cost[i - 1][j] + 1, cost[i][j - 1] + 1,
                             cost[i - 1][j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1)});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
        cost[i][j] = std::min(cost[i][j], cost[i - 2][j - 2] + 1);
      }
    }
  }
  return cost[a.size()][b.size()];
}

}  // namespace

std::string decode_text(std::string_view bytes) {
  // Without a mark, the zero bytes of a first ASCII character tell the encoding.
  const auto zero = [&](std::size_t at) { return at < bytes.size() && bytes[at] == '\0'; };
  if (zero(0) && zero(1)) return to_utf8<char32_t>(bytes, true);
  if (zero(2) && zero(3)) return to_utf8<char32_t>(bytes, false);
  if (bytes.starts_with("\xfe\xff") || zero(0)) return to_utf8<char16_t>(bytes, true);
  if (bytes.starts_with("\xff\xfe") || zero(1)) return to_utf8<char16_t>(bytes, false);
  return to_utf8<char>(bytes, false);
}

std::string_view trim(std::string_view text) {
  constexpr std::array blanks = {" "sv, "\t"sv, "\n"sv, "\r"sv, "\xc2\xa0"sv, "\xe2\x80\x8b"sv};
  for (std::size_t before = 0; before != text.size();) {
    before = text.size();
    for (const std::string_view blank : blanks) {
      if (text.starts_with(blank)) text.remove_prefix(blank.size());
      if (text.ends_with(blank)) text.remove_suffix(blank.size());
    }
  }
  return text;
}

std::string_view next_field(std::string_view& text, char separator) {
  const std::string_view field = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(field.size() + 1, text.size()));
  return trim(field);
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

std::string quote(std::string_view text) {
  constexpr std::size_t longest = 120;
  return fmt::format("\"{}{}\"", sys::printable(to_utf8<char>(text.substr(0, longest), false)),
                     text.size() > longest ? "..." : "");
}

std::string_view nearest(std::string_view word, std::span<const std::string_view> candidates) {
  const std::string typed = lower_case(word.substr(0, 64));
  return *std::ranges::min_element(
      candidates, {}, [&](std::string_view candidate) { return edit_distance(typed, candidate); });
}

}  // namespace syngate::config
