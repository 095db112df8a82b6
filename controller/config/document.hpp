// A TOML document's values with their lines, so that every refusal can say where it stands.
#pragma once

#include <chrono>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "config/config.hpp"

namespace syngate::config {

/// One value. Each accessor throws Error if it is of another type or out of range.
struct Value {
  enum class Type : std::uint8_t { text, integer, boolean, list, table, other };

  const std::string* file = nullptr;  ///< Empty for values that came from flags.
  std::string key;                    ///< With its tables, as in "service.uto.min".
  std::uint32_t line = 1;
  Type type = Type::other;
  std::string string;
  std::int64_t integer = 0;
  std::vector<Value> children;  ///< Of a list or a table, in the file's order.

  /// `FILE:LINE: KEY: text`
  [[nodiscard]] std::string located(std::string_view text) const;
  [[noreturn]] void fail(std::string_view cause) const;

  [[nodiscard]] std::string_view name() const;  ///< The last part of the key.
  [[nodiscard]] const Value* find(std::string_view child) const;
  /// A list's items. A single value counts as a list of one.
  [[nodiscard]] std::span<const Value> items() const;

  [[nodiscard]] bool boolean() const;
  [[nodiscard]] std::string text() const;
  /// Absolute: a relative one starts at the file's folder.
  [[nodiscard]] std::string path() const;
  [[nodiscard]] std::string absolute(const std::string& path) const;
  [[nodiscard]] std::uint32_t number(std::uint32_t least, std::uint32_t most) const;
  [[nodiscard]] std::size_t size(std::size_t least, std::size_t most) const;
  [[nodiscard]] std::chrono::milliseconds duration(std::chrono::milliseconds least,
                                                   std::chrono::milliseconds most) const;
  [[nodiscard]] std::chrono::seconds seconds(std::chrono::seconds least,
                                             std::chrono::seconds most) const;
  /// The place of this word among `words`, in either letter case.
  [[nodiscard]] std::size_t word(std::span<const std::string_view> words) const;

  /// Calls `action`, and adds this value's place to an Error that it throws.
  template <class Action>
  auto here(const Action& action) const {
    try {
      return action();
    } catch (const Error& error) {
      fail(error.what());
    }
  }
  /// Reads the text with one of the parsers in values.hpp.
  template <class Result>
  Result as(Result (*parser)(std::string_view)) const {
    const std::string typed = text();
    return here([&] { return parser(typed); });
  }
};

/// The root table of UTF-8 text. `file` must outlive it.
Value parse_document(std::string_view text, const std::string& file);

}  // namespace syngate::config
