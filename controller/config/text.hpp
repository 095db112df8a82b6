// Text as people save and type it.
#pragma once

#include <span>
#include <string>
#include <string_view>

namespace syngate::config {

/// What decode_text() puts in place of bytes that are no character.
inline constexpr std::string_view replacement_character = "\xef\xbf\xbd";

/// Gives UTF-8 with LF line ends and no byte-order mark, from UTF-8, UTF-16 or UTF-32.
std::string decode_text(std::string_view bytes);

/// Without blanks at either end, no-break and zero-width spaces included.
std::string_view trim(std::string_view text);

/// Removes the text up to and with the separator, and returns it trimmed.
std::string_view next_field(std::string_view& text, char separator);

std::string lower_case(std::string_view text);

/// In quotes and fit for one line of a message: control characters escaped, length bounded.
std::string quote(std::string_view text);

/// The candidate that takes the fewest edits to reach from `word`.
std::string_view nearest(std::string_view word, std::span<const std::string_view> candidates);

}  // namespace syngate::config
