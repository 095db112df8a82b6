#include "dataplane/grace_period.hpp"

#include <linux/membarrier.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <chrono>
#include <thread>

namespace syngate::dataplane {

void await_grace_period() {
  // This is an RCU grace period. A kernel with nohz_full has none to offer, and a frame takes
  // microseconds.
  if (::syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) != 0) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

}  // namespace syngate::dataplane
