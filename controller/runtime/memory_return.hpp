// Gives the memory of a peak back to the system, once the peak is well over.
#pragma once

#include <algorithm>
#include <cstddef>

#include "engine/engine.hpp"
#include "syngate/loop.hpp"

namespace syngate::runtime {

class MemoryReturn {
 public:
  MemoryReturn(Loop& loop, engine::Engine& engine)
      : engine_(engine), timer_(loop, [this] { review(); }) {}

  /// For each of the worker's turns.
  void observe() {
    recent_ = std::max(recent_, in_use());
    if (recent_ >= least_peak && !timer_.running()) timer_.start(interval);
  }

 private:
  static constexpr std::size_t least_peak = std::size_t{64} << 10;
  static constexpr Duration interval = std::chrono::seconds(5);

  [[nodiscard]] std::size_t in_use() const;
  void review();

  engine::Engine& engine_;
  Timer timer_;
  std::size_t peak_ = 0;    ///< Since memory was last given back.
  std::size_t recent_ = 0;  ///< The peak of this interval.
};

}  // namespace syngate::runtime
