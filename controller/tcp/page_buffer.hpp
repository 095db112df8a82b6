// A window onto a byte stream, held in pages that exist only where bytes do.
#pragma once

#include <algorithm>
#include <cstddef>

#include "syngate/stream.hpp"
#include "tcp/page_pool.hpp"
#include "tcp/position.hpp"
#include "tcp/ring.hpp"

namespace syngate::tcp {

/// `At` is Offset or Position.
template <typename At>
class PageBuffer {
 public:
  explicit PageBuffer(PagePool& pool) : pool_(pool) {}
  PageBuffer(const PageBuffer&) = delete;
  PageBuffer& operator=(const PageBuffer&) = delete;
  ~PageBuffer() { clear({}); }

  /// Makes pages for `range`, and returns the place up to which it could.
  At reserve(Range<At> range, Claim claim);
  /// All or nothing.
  bool write(At place, Bytes bytes, Claim claim);
  void read(At place, MutableBytes into) const;
  /// The part of `range` in its first page. Its data() is null if that page does not exist.
  [[nodiscard]] MutableBytes piece(Range<At> range) const;

  /// Calls `visit(place, piece)` for each page's part of `range`, skipping missing pages.
  template <typename Visit>
  void for_each(Range<At> range, Visit visit) const {
    for (; range.size() > 0; range.begin = next_page(range.begin)) {
      if (const auto part = piece(range); part.data() != nullptr) visit(range.begin, part);
    }
  }
  /// Fills `pieces` with the leading parts of `range`, and returns how many it used.
  template <typename Piece>
  [[nodiscard]] std::size_t gather(Range<At> range, std::span<Piece> pieces) const {
    std::size_t count = 0;
    for (; range.size() > 0 && count < pieces.size(); ++count) {
      pieces[count] = piece(range);
      range.begin += std::ssize(pieces[count]);
    }
    return count;
  }

  /// Frees all pages outside `range`. Nothing before its beginning may be written afterwards.
  void keep(Range<At> range);
  [[nodiscard]] std::size_t pages() const { return held_; }

 private:
  static std::int64_t page_of(At place) { return place.value() / page_size; }
  static At next_page(At place) { return At{(page_of(place) + 1) * page_size}; }

  void clear(At place);
  void free(Page* page);

  PagePool& pool_;
  Ring<Page*> pages_;
  std::int64_t first_page_ = 0;
  std::size_t held_ = 0;
};

}  // namespace syngate::tcp
