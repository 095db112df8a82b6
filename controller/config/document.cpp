#include "config/document.hpp"

#include <fmt/core.h>
#include <toml++/toml.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

#include "config/text.hpp"
#include "config/values.hpp"
#include "sys/log.hpp"

namespace syngate::config {
namespace {

constexpr std::size_t deepest_value = 8;

Value convert(const toml::node& node, const Value& parent, std::string key, std::size_t depth) {
  Value value{parent.file, std::move(key), std::max(node.source().begin.line, parent.line)};
  if (depth > deepest_value) value.fail("is nested too deeply");
  if (const auto* string = node.as_string()) {
    value.type = Value::Type::text;
    value.string = string->get();
  } else if (const auto* integer = node.as_integer()) {
    value.type = Value::Type::integer;
    value.integer = integer->get();
  } else if (const auto* boolean = node.as_boolean()) {
    value.type = Value::Type::boolean;
    value.integer = boolean->get() ? 1 : 0;
  } else if (const auto* array = node.as_array()) {
    value.type = Value::Type::list;
    for (const toml::node& item : *array) {
      value.children.push_back(convert(item, value, value.key, depth + 1));
    }
  } else if (const auto* table = node.as_table()) {
    value.type = Value::Type::table;
    for (const auto& [name, child] : *table) {
      std::string part = sys::printable(name.str().substr(0, 64));
      std::ranges::replace(part, '.', '?');  // A quoted dot must not pass for a table's.
      value.children.push_back(
          convert(child, value, depth == 0 ? part : value.key + "." + part, depth + 1));
    }
    std::ranges::sort(value.children, {}, &Value::line);
  }
  return value;
}

/// toml++ recurses once for each part of a dotted key, with no limit.
void refuse_endless_keys(std::string_view text, Value place) {
  std::size_t dots = 0;
  for (const char letter : text) {
    if (letter == '\n') ++place.line;
    if (letter == '\n' || letter == ',') dots = 0;
    if (letter == '.' && ++dots > 1000) place.fail("a key has too many parts");
  }
}

std::string_view line_of(std::string_view text, std::uint32_t line) {
  for (; line > 1 && text.find('\n') != std::string_view::npos; --line) {
    text.remove_prefix(text.find('\n') + 1);
  }
  return text.substr(0, text.find('\n'));
}

std::string_view syntax_hint(std::string_view line) {
  const auto has = [&](std::string_view part) { return line.find(part) != std::string_view::npos; };
  if (has("\u201c") || has("\u201d") || has("\u2018")) return "; use straight quotes";
  if (has("\u00a0")) return "; the line has a no-break space";
  if (has(replacement_character)) return "; save the file as UTF-8";
  if (has("True") || has("False") || has("TRUE") || has("FALSE")) {
    return "; write true and false in lower case";
  }
  if (has("=") && !has("\"") && !has("'")) return R"(; text and durations go in "quotes")";
  return {};
}

}  // namespace

Value parse_document(std::string_view text, const std::string& file) {
  Value place{&file};
  refuse_endless_keys(text, place);
  try {
    return convert(toml::parse(text), place, {}, 0);
  } catch (const toml::parse_error& error) {
    place.line = std::max(error.source().begin.line, 1U);
    place.fail(fmt::format("{}{}", sys::printable(error.description()),
                           syntax_hint(line_of(text, place.line))));
  }
}

std::string Value::located(std::string_view text) const {
  return fmt::format("{}{}{}{}", file->empty() ? "" : fmt::format("{}:{}: ", *file, line), key,
                     key.empty() ? "" : ": ", text);
}

void Value::fail(std::string_view cause) const { throw Error(located(cause)); }

std::string_view Value::name() const { return std::string_view(key).substr(key.rfind('.') + 1); }

const Value* Value::find(std::string_view child) const {
  const auto found = std::ranges::find(children, child, &Value::name);
  return found == children.end() ? nullptr : &*found;
}

std::span<const Value> Value::items() const {
  return type == Type::list ? std::span(children) : std::span(this, 1);
}

bool Value::boolean() const {
  if (type != Type::boolean) fail("must be true or false, without quotes");
  return integer != 0;
}

std::string Value::text() const {
  if (type != Type::text) fail("must be text in quotes");
  const std::string_view trimmed = trim(string);
  if (trimmed.empty()) fail("must not be empty");
  if (trimmed.find(replacement_character) != std::string_view::npos) {
    fail("has a letter from a legacy code page; save the file as UTF-8");
  }
  if (sys::printable(trimmed) != trimmed) fail(quote(trimmed) + " has a control character");
  return std::string(trimmed);
}

std::string Value::path() const { return absolute(text()); }

std::string Value::absolute(const std::string& path) const {
  if (path.starts_with('/')) return path;
  std::string folder = file->substr(0, file->rfind('/') + 1);
  if (!folder.starts_with('/')) {
    std::array<char, PATH_MAX> here{};
    if (getcwd(here.data(), here.size()) == nullptr) fail("is relative to a folder that is gone");
    folder = fmt::format("{}/{}", here.data(), folder);
  }
  return folder + path;
}

std::uint32_t Value::number(std::uint32_t least, std::uint32_t most) const {
  if (type != Type::integer) fail("must be a whole number, without quotes");
  if (integer < least || integer > most) {
    fail(fmt::format("{} is out of range: it must be from {} to {}", integer, least, most));
  }
  return static_cast<std::uint32_t>(integer);
}

std::size_t Value::size(std::size_t least, std::size_t most) const {
  const auto bytes = type == Type::integer ? static_cast<std::size_t>(integer) : as(parse_size);
  if (bytes < least || bytes > most) {
    fail(fmt::format("is out of range: it must be from {}KiB to {}MiB", least >> 10, most >> 20));
  }
  return bytes;
}

std::chrono::milliseconds Value::duration(std::chrono::milliseconds least,
                                          std::chrono::milliseconds most) const {
  if (type == Type::integer && integer != 0) {
    fail(fmt::format(R"(needs a unit and quotes, such as "{}s")", integer));
  }
  const auto length = type == Type::integer ? std::chrono::milliseconds{} : as(parse_duration);
  if (length < least || length > most) {
    fail(fmt::format("{} is out of range: it must be from {} to {}", format_duration(length),
                     format_duration(least), format_duration(most)));
  }
  return length;
}

std::chrono::seconds Value::seconds(std::chrono::seconds least, std::chrono::seconds most) const {
  const auto length = duration(least, most);
  if (length.count() % 1000 != 0) fail("must be whole seconds");
  return std::chrono::floor<std::chrono::seconds>(length);
}

std::size_t Value::word(std::span<const std::string_view> words) const {
  const auto found = std::ranges::find(words, lower_case(text()));
  if (found != words.end()) return static_cast<std::size_t>(found - words.begin());
  std::string choices;
  for (const std::string_view choice : words)
    choices += (choices.empty() ? "" : ", ") + quote(choice);
  fail(fmt::format("{} is none of {}", quote(text()), choices));
}

}  // namespace syngate::config
