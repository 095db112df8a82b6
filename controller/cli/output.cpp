#include "cli/output.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cstdio>

#include "sys/error.hpp"

namespace syngate::cli {
namespace {

std::size_t characters(std::string_view text) {
  const auto starts_one = [](char byte) { return (byte & 0xc0) != 0x80; };
  return static_cast<std::size_t>(std::ranges::count_if(text, starts_one));
}

}  // namespace

void print(std::string_view text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) != text.size() || std::fflush(stdout) != 0) {
    throw sys::Error("write the output", errno);
  }
}

void print_note(std::string_view text) { std::fputs(fmt::format("{}\n", text).c_str(), stderr); }

std::string Table::text() const {
  if (rows_.size() == 1) return {};
  std::vector<std::size_t> widths(rows_.front().size());
  std::vector<bool> numeric(widths.size(), true);
  for (const Row& row : rows_) {
    for (std::size_t i = 0; i < row.size(); ++i) {
      widths[i] = std::max(widths[i], characters(row[i]));
      const bool number = row[i].find_first_not_of("0123456789") == std::string::npos;
      if (&row != &rows_.front() && !number) numeric[i] = false;
    }
  }
  std::string text;
  for (const Row& row : rows_) {
    for (std::size_t i = 0; i < row.size(); ++i) {
      const std::string gap(widths[i] - characters(row[i]), ' ');
      text += (numeric[i] ? gap + row[i] : row[i] + gap) + "  ";
    }
    text.erase(text.find_last_not_of(' ') + 1);
    text += '\n';
  }
  return text;
}

}  // namespace syngate::cli
