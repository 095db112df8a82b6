// One worker's buffer memory, under its cap.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

namespace syngate::tcp {

inline constexpr std::int64_t page_size = 4096;

using Page = std::array<std::uint8_t, page_size>;

/// The priority of a request for a page. The last part of the pool goes only to claims that keep a
/// connection moving, so that the memory held by all the others can drain.
enum class Claim : std::uint8_t {
  spare,      ///< Out-of-order data and deep send queues: up to 3/4 of the cap.
  in_order,   ///< Data within the advertised window: up to 7/8.
  request,    ///< First received pages of a peer that reads: up to 31/32, leaving room to reply.
  essential,  ///< First pages of a connection whose peer reads: up to the cap.
  owed,       ///< Acknowledged data that only moves between buffers: always granted.
};

class PagePool {
 public:
  explicit PagePool(std::size_t cap_bytes) : cap_(cap_bytes / page_size) {}

  /// Null if the claim is refused.
  Page* take(Claim claim) {
    if (!grants(claim)) return nullptr;
    ++used_;
    if (free_.empty()) return std::make_unique_for_overwrite<Page>().release();
    Page* page = free_.back().release();
    free_.pop_back();
    return page;
  }
  void give(Page* page) {
    std::unique_ptr<Page> owned(page);
    --used_;
    if (free_.size() < max_kept) free_.push_back(std::move(owned));
  }
  void free_spares() { free_.clear(); }

  [[nodiscard]] bool grants(Claim claim) const {
    switch (claim) {
      case Claim::spare: return used_ < cap_ - cap_ / 4;
      case Claim::in_order: return used_ < cap_ - cap_ / 8;
      case Claim::request: return used_ < cap_ - cap_ / 32;
      case Claim::essential: return used_ < cap_;
      case Claim::owed: break;
    }
    return true;
  }
  [[nodiscard]] bool has_room_for_connection() const { return used_ < cap_ - cap_ / 16; }
  [[nodiscard]] std::size_t used_bytes() const { return used_ * page_size; }

 private:
  static constexpr std::size_t max_kept = 2048;

  std::size_t cap_;
  std::size_t used_ = 0;
  std::vector<std::unique_ptr<Page>> free_;
};

}  // namespace syngate::tcp
