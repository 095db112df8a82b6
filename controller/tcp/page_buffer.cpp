#include "tcp/page_buffer.hpp"

#include <cstring>

namespace syngate::tcp {

template <typename At>
At PageBuffer<At>::reserve(Range<At> range, Claim claim) {
  SYNGATE_CHECK(range.size() <= 0 || page_of(range.begin) >= first_page_);
  for (auto place = range.begin; place < range.end; place = next_page(place)) {
    const auto index = static_cast<std::size_t>(page_of(place) - first_page_);
    if (index < pages_.size() && pages_[index] != nullptr) continue;
    Page* const page = pool_.take(claim);
    if (page == nullptr) return place;
    while (pages_.size() <= index) pages_.push_back(nullptr);
    pages_[index] = page;
    ++held_;
  }
  return range.end;
}

template <typename At>
bool PageBuffer<At>::write(At place, Bytes bytes, Claim claim) {
  const Range<At> range{place, place + std::ssize(bytes)};
  if (reserve(range, claim) != range.end) return false;
  for_each(range, [&](At at, MutableBytes part) {
    std::memcpy(part.data(), bytes.data() + (at - place), part.size());
  });
  return true;
}

template <typename At>
void PageBuffer<At>::read(At place, MutableBytes into) const {
  for_each({place, place + std::ssize(into)}, [&](At at, Bytes part) {
    std::memcpy(into.data() + (at - place), part.data(), part.size());
  });
}

template <typename At>
MutableBytes PageBuffer<At>::piece(Range<At> range) const {
  const auto index = static_cast<std::size_t>(page_of(range.begin) - first_page_);
  if (index >= pages_.size() || pages_[index] == nullptr) return {};
  const auto within = range.begin.value() % page_size;
  return {pages_[index]->data() + within,
          static_cast<std::size_t>(std::min(range.size(), page_size - within))};
}

template <typename At>
void PageBuffer<At>::keep(Range<At> range) {
  if (range.size() <= 0) return clear(range.begin);
  for (; !pages_.empty() && first_page_ < page_of(range.begin); ++first_page_) {
    free(pages_.front());
    pages_.pop_front();
  }
  first_page_ = page_of(range.begin);
  const auto count = static_cast<std::size_t>(page_of(range.end - 1) - first_page_ + 1);
  for (; pages_.size() > count; pages_.pop_back()) free(pages_.back());
}

template <typename At>
void PageBuffer<At>::clear(At place) {
  for (std::size_t index = 0; index < pages_.size(); ++index) free(pages_[index]);
  pages_.clear();
  first_page_ = page_of(place);
}

template <typename At>
void PageBuffer<At>::free(Page* page) {
  if (page == nullptr) return;
  pool_.give(page);
  --held_;
}

template class PageBuffer<Position>;
template class PageBuffer<Offset>;

}  // namespace syngate::tcp
