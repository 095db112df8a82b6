#include "tcp/page_buffer.hpp"

#include <cstring>

namespace syngate::tcp {

std::int64_t PageBuffer::reserve(Range range, Claim claim) {
  for (auto place = range.begin; place < range.end; place = (place / page_size + 1) * page_size) {
    const auto index = static_cast<std::size_t>(place / page_size - first_page_);
    if (index < pages_.size() && pages_[index] != nullptr) continue;
    Page* const page = pool_.take(claim);
    if (page == nullptr) return place;
    while (pages_.size() <= index) pages_.push_back(nullptr);
    pages_[index] = page;
    ++held_;
  }
  return range.end;
}

bool PageBuffer::write(std::int64_t place, Bytes bytes, Claim claim) {
  const Range range{place, place + std::ssize(bytes)};
  if (reserve(range, claim) != range.end) return false;
  for_each(range, [&](std::int64_t at, MutableBytes part) {
    std::memcpy(part.data(), bytes.data() + (at - place), part.size());
  });
  return true;
}

void PageBuffer::read(std::int64_t place, MutableBytes into) const {
  for_each({place, place + std::ssize(into)}, [&](std::int64_t at, Bytes part) {
    std::memcpy(into.data() + (at - place), part.data(), part.size());
  });
}

MutableBytes PageBuffer::piece(Range range) const {
  const auto index = static_cast<std::size_t>(range.begin / page_size - first_page_);
  if (index >= pages_.size() || pages_[index] == nullptr) return {};
  const auto within = range.begin % page_size;
  return {pages_[index]->data() + within,
          static_cast<std::size_t>(std::min(range.size(), page_size - within))};
}

void PageBuffer::keep(Range range) {
  if (range.size() <= 0) return clear(range.begin);
  for (; !pages_.empty() && first_page_ < range.begin / page_size; ++first_page_) {
    free(pages_.front());
    pages_.pop_front();
  }
  first_page_ = range.begin / page_size;
  const auto count = static_cast<std::size_t>((range.end - 1) / page_size - first_page_ + 1);
  for (; pages_.size() > count; pages_.pop_back()) free(pages_.back());
}

void PageBuffer::clear(std::int64_t place) {
  for (std::size_t index = 0; index < pages_.size(); ++index) free(pages_[index]);
  pages_.clear();
  first_page_ = place / page_size;
}

void PageBuffer::free(Page* page) {
  if (page == nullptr) return;
  pool_.give(page);
  --held_;
}

}  // namespace syngate::tcp
