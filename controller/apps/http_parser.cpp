#include "apps/http_parser.hpp"

#include <algorithm>
#include <charconv>
#include <cstring>

namespace syngate::apps {
namespace {

constexpr std::size_t kept_tail = 16;

std::string_view trimmed(std::string_view text) {
  while (text.starts_with(' ') || text.starts_with('\t')) text.remove_prefix(1);
  while (text.ends_with(' ') || text.ends_with('\t')) text.remove_suffix(1);
  return text;
}

std::optional<std::uint64_t> hex_number(std::string_view text) {
  std::uint64_t value = 0;
  const auto [stop, error] = std::from_chars(text.begin(), text.end(), value, 16);
  if (error != std::errc{} || stop != text.end()) return std::nullopt;
  return value;
}

}  // namespace

void HttpParser::Line::append(std::string_view text) {
  const auto fits = text.copy(bytes_.data() + size_, bytes_.size() - size_);
  size_ = static_cast<std::uint8_t>(size_ + fits);
  text.remove_prefix(fits);
  if (text.empty()) return;

  shortened_ = true;
  char* const tail = bytes_.data() + bytes_.size() - kept_tail;
  const auto fresh = std::min(text.size(), kept_tail);
  std::memmove(tail, tail + fresh, kept_tail - fresh);
  text.copy(tail + kept_tail - fresh, fresh, text.size() - fresh);
}

std::string_view HttpParser::Line::text() const {
  std::string_view line(bytes_.data(), size_);
  if (line.ends_with('\r')) line.remove_suffix(1);
  return line;
}

HttpParser::Step HttpParser::feed(Bytes input) {
  std::string_view rest(reinterpret_cast<const char*>(input.data()), input.size());
  Event event = failure_;
  while (event == Event::need_more && !rest.empty()) {
    if (in_body()) {
      const auto skipped = std::min<std::uint64_t>(body_left_, rest.size());
      rest.remove_prefix(skipped);
      body_left_ -= skipped;
      if (body_left_ > 0) break;
      event = state_ == State::body ? enter(State::request_line, Event::request)
                                    : enter(State::chunk_end);
      continue;
    }
    const auto end = rest.find('\n');
    const auto length = end == std::string_view::npos ? rest.size() : end + 1;
    section_size_ += length;
    if (section_size_ > max_head) {
      event = Event::too_large;
      break;
    }
    line_.append(rest.substr(0, end));
    rest.remove_prefix(length);
    if (end == std::string_view::npos) break;
    event = on_line(line_.text());
    line_.clear();
  }
  if (event == Event::malformed || event == Event::too_large) failure_ = event;
  return {event, input.size() - rest.size()};
}

HttpParser::Event HttpParser::enter(State state, Event event) {
  state_ = state;
  section_size_ = 0;
  return event;
}

HttpParser::Event HttpParser::on_line(std::string_view line) {
  switch (state_) {
    case State::request_line:
      if (line.empty()) return Event::need_more;
      state_ = State::fields;
      return head_.start(line) ? Event::need_more : Event::malformed;
    case State::fields: return line.empty() ? on_head_end() : on_field(line);
    case State::chunk_size: return on_chunk_size(line);
    case State::chunk_end: return line.empty() ? enter(State::chunk_size) : Event::malformed;
    case State::trailers:
      return line.empty() ? enter(State::request_line, Event::request) : Event::need_more;
    case State::body:
    case State::chunk_data: break;
  }
  return Event::malformed;
}

HttpParser::Event HttpParser::on_field(std::string_view line) {
  const auto field = head_.add(line);
  if (field == HttpHead::Field::malformed) return Event::malformed;
  return field == HttpHead::Field::used && line_.shortened() ? Event::too_large : Event::need_more;
}

HttpParser::Event HttpParser::on_head_end() {
  const auto request = head_.finish();
  if (!request) return Event::malformed;
  request_ = *request;
  body_left_ = request_.content_length;
  const Event before_body = request_.expects_continue ? Event::expects_continue : Event::need_more;
  if (request_.chunked) return enter(State::chunk_size, before_body);
  if (body_left_ > 0) return enter(State::body, before_body);
  return enter(State::request_line, Event::request);
}

HttpParser::Event HttpParser::on_chunk_size(std::string_view line) {
  const auto extension = line.find(';');
  if (line_.shortened() && extension >= line.size() - kept_tail) return Event::too_large;
  const auto size = hex_number(trimmed(line.substr(0, extension)));
  if (!size) return Event::malformed;
  body_left_ = *size;
  return enter(body_left_ > 0 ? State::chunk_data : State::trailers);
}

}  // namespace syngate::apps
