#include "sys/log.hpp"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdlib>

namespace syngate::sys {
namespace {

std::atomic<LogLevel> least_level{LogLevel::info};

/// systemd names the stream that it gave us in JOURNAL_STREAM, as DEVICE:INODE.
bool stderr_is_journal() {
  const char* const named = std::getenv("JOURNAL_STREAM");
  struct stat status{};
  return named != nullptr && fstat(STDERR_FILENO, &status) == 0 &&
         fmt::format("{}:{}", status.st_dev, status.st_ino) == named;
}

/// The bytes of the control character that UTF-8 `text` starts with, or 0. Besides C0 and C1 these
/// are Unicode's line separators and its marks that reorder text.
std::size_t control_size(std::string_view text) {
  using namespace std::string_view_literals;
  static constexpr std::array<std::array<std::string_view, 2>, 5> ranges{{
      {"\x00"sv, "\x1f"},
      {"\x7f", "\x7f"},
      {"\xc2\x80", "\xc2\x9f"},
      {"\xe2\x80\xa8", "\xe2\x80\xae"},
      {"\xe2\x81\xa6", "\xe2\x81\xa9"},
  }};
  for (const auto& [first, last] : ranges) {
    const auto start = text.substr(0, first.size());
    if (start >= first && start <= last) return start.size();
  }
  return 0;
}

}  // namespace

void set_log_level(LogLevel least) { least_level = least; }

std::string printable(std::string_view text) {
  std::string result;
  while (!text.empty()) {
    const auto size = control_size(text);
    if (size == 0) result += text.front();
    for (const char c : text.substr(0, size)) {
      result += fmt::format("\\x{:02x}", static_cast<unsigned char>(c));
    }
    text.remove_prefix(std::max<std::size_t>(size, 1));
  }
  return result;
}

void log_line(LogLevel level, std::string_view text) {
  if (level < least_level) return;
  static const bool journal = stderr_is_journal();
  static constexpr std::array names{"debug: ", "info: ", "warning: ", "error: "};
  static constexpr std::array priorities{"<7>", "<6>", "<4>", "<3>"};
  const auto index = static_cast<std::size_t>(level);
  const auto line = (journal ? priorities : names)[index] + printable(text) + '\n';
  [[maybe_unused]] const auto written = ::write(STDERR_FILENO, line.data(), line.size());
}

}  // namespace syngate::sys
