// A double-ended queue that costs 24 bytes while empty, which std::deque does not.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <utility>

#include "wire/check.hpp"

namespace syngate::tcp {

template <typename T>
class Ring {
 public:
  [[nodiscard]] bool empty() const { return size_ == 0; }
  [[nodiscard]] std::size_t size() const { return size_; }
  T& operator[](std::size_t index) {
    SYNGATE_CHECK(index < size_);
    return items_[slot(index)];
  }
  const T& operator[](std::size_t index) const {
    SYNGATE_CHECK(index < size_);
    return items_[slot(index)];
  }
  T& front() { return (*this)[0]; }
  [[nodiscard]] const T& front() const { return (*this)[0]; }
  T& back() { return (*this)[size_ - 1]; }

  void push_back(const T& item) {
    if (size_ == capacity_) grow();
    items_[slot(size_++)] = item;
  }
  void insert(std::size_t index, const T& item) {
    push_back(item);
    for (std::size_t at = size_ - 1; at > index; --at) std::swap((*this)[at], (*this)[at - 1]);
  }
  void erase(std::size_t index) {
    for (std::size_t at = index + 1; at < size_; ++at) (*this)[at - 1] = (*this)[at];
    pop_back();
  }
  void pop_front() {
    head_ = static_cast<std::uint32_t>(slot(1));
    pop_back();
  }
  void pop_back() {
    SYNGATE_CHECK(!empty());
    if (--size_ == 0) clear();
  }
  /// Frees the storage: an idle connection holds none, and the next allocation is warm.
  void clear() { *this = {}; }

  /// The index of the first item for which `before` is false, in a ring that is sorted by it.
  template <typename Predicate>
  [[nodiscard]] std::size_t partition_point(Predicate before) const {
    if (empty() || !before(front())) return 0;
    std::size_t low = 1;
    for (std::size_t high = size_; low < high;) {
      const std::size_t middle = (low + high) / 2;
      if (before((*this)[middle])) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  }

 private:
  static constexpr std::uint32_t first_capacity = 2;

  [[nodiscard]] std::size_t slot(std::size_t index) const {
    return (head_ + index) & (capacity_ - 1);
  }
  void grow() {
    const std::uint32_t capacity = capacity_ == 0 ? first_capacity : 4 * capacity_;
    auto items = std::make_unique_for_overwrite<T[]>(capacity);
    for (std::size_t at = 0; at < size_; ++at) items[at] = (*this)[at];
    items_ = std::move(items);
    capacity_ = capacity;
    head_ = 0;
  }

  std::unique_ptr<T[]> items_;
  std::uint32_t capacity_ = 0;
  std::uint32_t head_ = 0;
  std::uint32_t size_ = 0;
};

}  // namespace syngate::tcp
