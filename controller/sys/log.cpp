#include "sys/log.hpp"

#include <sys/stat.h>
#include <unistd.h>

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

}  // namespace

void set_log_level(LogLevel least) { least_level = least; }

std::string printable(std::string_view text) {
  std::string result;
  for (const char c : text) {
    const auto byte = static_cast<unsigned char>(c);
    if (byte < 0x20 || byte == 0x7f) {
      result += fmt::format("\\x{:02x}", byte);
    } else {
      result += c;
    }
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
