// The first line is "FORMAT BOOT", and each further one "NAME ORIGINAL WRITTEN...".
#include "kernel/journal.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <sstream>

namespace syngate::kernel {
namespace {

constexpr std::string_view journal_format = "syngate-settings-1";

}  // namespace

std::optional<Journal> parse_journal(const std::string& text, std::string_view boot) {
  std::istringstream lines(text);
  std::string format;
  std::string stored_boot;
  if (!(lines >> format >> stored_boot) || format != journal_format) return std::nullopt;
  Journal journal;
  if (stored_boot != boot) return journal;

  for (std::string line; std::getline(lines >> std::ws, line);) {
    std::istringstream words(line);
    std::string name;
    Change change;
    words >> name >> change.original;
    if (!words || std::ranges::count(setting::changeable, name) == 0) return std::nullopt;
    for (std::string value; words >> value;) change.written.insert(value);
    journal[name] = change;
  }
  return journal;
}

std::string serialize(const Journal& journal, std::string_view boot) {
  std::string text = fmt::format("{} {}\n", journal_format, boot);
  for (const auto& [name, change] : journal) {
    text += name + ' ' + change.original;
    for (const std::string& value : change.written) text += ' ' + value;
    text += '\n';
  }
  return text;
}

}  // namespace syngate::kernel
