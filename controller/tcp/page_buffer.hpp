// A window onto a byte stream, held in pages that exist only where bytes do.
#pragma once

#include <algorithm>
#include <cstddef>

#include "syngate/stream.hpp"
#include "tcp/page_pool.hpp"
#include "tcp/range_set.hpp"
#include "tcp/ring.hpp"

namespace syngate::tcp {

class PageBuffer {
 public:
  explicit PageBuffer(PagePool& pool) : pool_(pool) {}
  PageBuffer(const PageBuffer&) = delete;
  PageBuffer& operator=(const PageBuffer&) = delete;
  ~PageBuffer() { clear(0); }

  /// Makes pages for `range`, and returns the place up to which it could.
  std::int64_t reserve(Range range, Claim claim);
  /// All or nothing.
  bool write(std::int64_t place, Bytes bytes, Claim claim);
  void read(std::int64_t place, MutableBytes into) const;
  /// The part of `range` in its first page. Its data() is null if that page does not exist.
  [[nodiscard]] MutableBytes piece(Range range) const;

  /// Calls `visit(place, piece)` for each page's part of `range`, skipping missing pages.
  template <typename Visit>
  void for_each(Range range, Visit visit) const {
    for (; range.size() > 0; range.begin = (range.begin / page_size + 1) * page_size) {
      if (const auto part = piece(range); part.data() != nullptr) visit(range.begin, part);
    }
  }
  /// Fills `pieces` with the leading parts of `range`, and returns how many it used.
  template <typename Piece>
  [[nodiscard]] std::size_t gather(Range range, std::span<Piece> pieces) const {
    std::size_t count = 0;
    for (; range.size() > 0 && count < pieces.size(); ++count) {
      pieces[count] = piece(range);
      range.begin += std::ssize(pieces[count]);
    }
    return count;
  }

  /// Frees all pages outside `range`. Nothing before its beginning may be written afterwards.
  void keep(Range range);
  [[nodiscard]] std::size_t pages() const { return held_; }

 private:
  void clear(std::int64_t place);
  void free(Page* page);

  PagePool& pool_;
  Ring<Page*> pages_;
  std::int64_t first_page_ = 0;
  std::size_t held_ = 0;
};

}  // namespace syngate::tcp
