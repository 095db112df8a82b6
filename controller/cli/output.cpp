#include "cli/output.hpp"

#include <fmt/core.h>
#include <langinfo.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <clocale>
#include <cstdio>
#include <cstdlib>

#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::cli {
namespace {

/// On a terminal, where some characters take two. fmt knows which, and pads by that.
std::size_t columns(std::string_view text) {
  return 2 * text.size() - fmt::format("{:{}}", text, text.size()).size();
}

}  // namespace

void print(std::string_view text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) != text.size() || std::fflush(stdout) != 0) {
    throw sys::Error("write the output", errno);
  }
}

void print_note(std::string_view text) {
  std::fputs((sys::printable(text) + '\n').c_str(), stderr);
}

std::string fit_to_rows(std::string_view text, std::size_t rows) {
  const auto lines = static_cast<std::size_t>(std::ranges::count(text, '\n'));
  if (rows < 3 || lines < rows) return std::string(text);
  std::size_t end = 0;
  for (std::size_t line = 0; line < rows - 2; ++line) end = text.find('\n', end) + 1;
  return fmt::format("{}... and {} more lines\n", text.substr(0, end), lines - (rows - 2));
}

std::optional<Screen> terminal_screen() {
  const char* const type = std::getenv("TERM");
  winsize size{};
  if (::ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 ||
      (type != nullptr && std::string_view(type) == "dumb")) {
    return std::nullopt;
  }
  return Screen{size.ws_row, size.ws_col != 0 ? size.ws_col : 80U};
}

bool terminal_has_unicode() {
  const locale_t locale = ::newlocale(LC_CTYPE_MASK, "", nullptr);
  if (locale == nullptr) return false;
  const bool unicode = std::string_view(::nl_langinfo_l(CODESET, locale)) == "UTF-8";
  ::freelocale(locale);
  return unicode;
}

void redraw(std::string_view text, const Screen& screen) {
  std::string drawing = "\x1b[H";
  for (const char letter : fit_to_rows(text, screen.rows)) {
    if (letter == '\n') drawing += "\x1b[K";
    drawing += letter;
  }
  print(drawing + "\x1b[J");
}

std::string Table::text() const {
  if (rows_.size() == 1) return {};
  std::vector<std::size_t> widths(rows_.front().size());
  std::vector<bool> numeric(widths.size(), true);
  for (const Row& row : rows_) {
    for (std::size_t i = 0; i < row.size(); ++i) {
      widths[i] = std::max(widths[i], columns(row[i]));
      const bool number = row[i].find_first_not_of("0123456789%") == std::string::npos;
      if (&row != &rows_.front() && !number) numeric[i] = false;
    }
  }
  std::string text;
  for (const Row& row : rows_) {
    for (std::size_t i = 0; i < row.size(); ++i) {
      const std::string gap(widths[i] - columns(row[i]), ' ');
      text += (numeric[i] ? gap + row[i] : row[i] + gap) + "  ";
    }
    text.erase(text.find_last_not_of(' ') + 1);
    text += '\n';
  }
  return text;
}

}  // namespace syngate::cli
