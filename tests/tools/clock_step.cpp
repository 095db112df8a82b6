// Preloaded into one process, it moves that process's wall clock by the seconds that the symbolic
// link $CLOCK_STEP_LINK points to. The host's clock stays as it is.
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <ctime>

extern "C" int clock_gettime(clockid_t clock, timespec* now) noexcept {
  const auto result = static_cast<int>(syscall(SYS_clock_gettime, clock, now));
  if (result != 0 || clock != CLOCK_REALTIME) return result;
  const char* link = std::getenv("CLOCK_STEP_LINK");
  std::array<char, 32> seconds{};
  if (link != nullptr && readlink(link, seconds.data(), seconds.size() - 1) > 0) {
    now->tv_sec += std::strtol(seconds.data(), nullptr, 10);
  }
  return 0;
}
