#include "runtime/memory_return.hpp"

#include <malloc.h>

#include <utility>

namespace syngate::runtime {

// Only proportions matter, so rough sizes do.
std::size_t MemoryReturn::in_use() const {
  const engine::Usage usage = engine_.usage();
  return usage.buffer_bytes + 2048 * usage.connections + 128 * usage.time_wait;
}

// A load that comes in bursts keeps its memory, since a whole interval has to stay low.
void MemoryReturn::review() {
  const std::size_t recent = std::exchange(recent_, in_use());
  peak_ = std::max(peak_, recent);
  if (recent <= peak_ / 4) {
    engine_.free_spare_memory();
    malloc_trim(0);
    peak_ = recent;
  }
  if (peak_ >= least_peak) timer_.start(interval);
}

}  // namespace syngate::runtime
