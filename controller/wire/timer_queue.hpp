// The one timer mechanism: a binary heap of deadlines. Each engine has one for its connections, and
// each event loop for its Timers.
#pragma once

#include <cstddef>
#include <cstdint>
#include <tuple>
#include <utility>
#include <vector>

#include "wire/check.hpp"
#include "wire/time.hpp"

namespace syngate {

/// `SlotOf{}(item)` gives a `std::size_t&` in the item, which is 0 while it is not in the queue.
/// Items with equal deadlines come out in the order in which they were set.
template <typename Item, typename SlotOf>
class TimerQueue {
 public:
  /// Adds the item, or moves it.
  void set(Item& item, Instant due) {
    std::size_t slot = SlotOf{}(item);
    if (slot == 0) {
      slot = heap_.size();
      heap_.emplace_back();
    }
    settle(slot, {due, next_order_++, &item});
  }
  /// Does nothing if the item is not in the queue.
  void cancel(Item& item) {
    const std::size_t slot = std::exchange(SlotOf{}(item), 0);
    if (slot == 0) return;
    SYNGATE_CHECK(heap_[slot].item == &item);
    const Entry last = heap_.back();
    heap_.pop_back();
    if (slot < heap_.size()) settle(slot, last);
  }

  [[nodiscard]] Instant deadline() const { return heap_.size() > 1 ? heap_[1].due : never; }
  /// Removes the first item if it is due. Null otherwise.
  Item* take_due(Instant now) {
    if (heap_.size() == 1 || heap_[1].due > now) return nullptr;
    Item* const item = heap_[1].item;
    cancel(*item);
    return item;
  }
  void shrink() { heap_.shrink_to_fit(); }

 private:
  struct Entry {
    Instant due;
    std::uint64_t order = 0;
    Item* item = nullptr;

    bool operator<(const Entry& other) const {
      return std::tie(due, order) < std::tie(other.due, other.order);
    }
  };

  /// Moves `entry` from the hole at `slot` to where the heap's order wants it.
  void settle(std::size_t slot, Entry entry) {
    const auto put = [&](const Entry& what) {
      heap_[slot] = what;
      SlotOf{}(*what.item) = slot;
    };
    for (; slot > 1 && entry < heap_[slot / 2]; slot /= 2) put(heap_[slot / 2]);
    for (auto child = 2 * slot; child < heap_.size(); slot = child, child *= 2) {
      if (child + 1 < heap_.size() && heap_[child + 1] < heap_[child]) ++child;
      if (entry < heap_[child]) break;
      put(heap_[child]);
    }
    put(entry);
  }

  std::vector<Entry> heap_{Entry{}};  ///< Starts at index 1.
  std::uint64_t next_order_ = 0;
};

}  // namespace syngate
