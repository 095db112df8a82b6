/* Preloaded into a daemon, so that its wall clock stands at the Unix time in the file CLOCK_FILE.
 * The host's clock is never touched. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec* time) {
  const char* const path = clock == CLOCK_REALTIME ? getenv("CLOCK_FILE") : NULL;
  if (path == NULL) return (int)syscall(SYS_clock_gettime, clock, time);
  /* Raw calls, since a sanitizer may ask the time before its wrappers are ready. */
  char text[32] = {0};
  const long file = syscall(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
  if (syscall(SYS_read, file, text, sizeof text - 1) <= 0) abort();
  syscall(SYS_close, file);
  *time = (struct timespec){.tv_sec = strtoll(text, NULL, 10)};
  return 0;
}
