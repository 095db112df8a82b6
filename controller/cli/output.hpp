// Text for the terminal.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace syngate::cli {

/// To the standard output, at once. Throws sys::Error, such as for a full disk.
void print(std::string_view text);
/// One line to the standard error.
void print_note(std::string_view text);

struct Screen {
  std::size_t rows = 0;
  std::size_t columns = 0;
};

/// None unless the standard output is a terminal that can be redrawn.
std::optional<Screen> terminal_screen();
/// Whether the user's locale has UTF-8.
bool terminal_has_unicode();
/// Draws over what the terminal shows, so nothing flickers.
void redraw(std::string_view text, const Screen& screen);
/// Keeps the top of a text that is too tall, and leaves a row for the cursor.
std::string fit_to_rows(std::string_view text, std::size_t rows);

class Table {
 public:
  using Row = std::vector<std::string>;

  explicit Table(Row heading) : rows_{std::move(heading)} {}
  void add(Row row) { rows_.push_back(std::move(row)); }
  /// Columns of numbers are set flush right. A table with only its heading gives nothing.
  [[nodiscard]] std::string text() const;

 private:
  std::vector<Row> rows_;
};

}  // namespace syngate::cli
