#include "apps/http_parser.hpp"

#include <algorithm>
#include <charconv>
#include <cstring>

namespace syngate::apps {
namespace {

constexpr std::size_t kept_tail = 16;

constexpr std::array<bool, 256> token_characters = [] {
  std::array<bool, 256> table{};
  for (std::size_t c = '!'; c <= '~'; ++c) table[c] = true;
  for (const char c : std::string_view("\"(),/:;<=>?@[\\]{}")) {
    table[static_cast<unsigned char>(c)] = false;
  }
  return table;
}();

bool is_token(std::string_view text) {
  return !text.empty() && std::ranges::all_of(text, [](char c) {
    return token_characters[static_cast<unsigned char>(c)];
  });
}

bool is_word(std::string_view text, std::string_view lower_case) {
  return std::ranges::equal(text, lower_case, [](char c, char wanted) {
    return (c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c) == wanted;
  });
}

std::string_view trimmed(std::string_view text) {
  while (text.starts_with(' ') || text.starts_with('\t')) text.remove_prefix(1);
  while (text.ends_with(' ') || text.ends_with('\t')) text.remove_suffix(1);
  return text;
}

bool lists(std::string_view list, std::string_view word) {
  for (;;) {
    const auto comma = list.find(',');
    if (is_word(trimmed(list.substr(0, comma)), word)) return true;
    if (comma == std::string_view::npos) return false;
    list.remove_prefix(comma + 1);
  }
}

std::optional<std::uint64_t> whole_number(std::string_view text, int base) {
  std::uint64_t value = 0;
  const auto [stop, error] = std::from_chars(text.begin(), text.end(), value, base);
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
    case State::request_line: return line.empty() ? Event::need_more : on_request_line(line);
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

HttpParser::Event HttpParser::on_request_line(std::string_view line) {
  const auto first = line.find(' ');
  const auto last = line.rfind(' ');
  if (first == std::string_view::npos || last < first + 2) return Event::malformed;
  const auto method = line.substr(0, first);
  const auto version = line.substr(last + 1);
  if (!is_token(method) || version.size() != 8 || !version.starts_with("HTTP/1.") ||
      version.back() < '0' || version.back() > '9') {
    return Event::malformed;
  }
  const bool old = version.back() == '0';
  request_ = {.head = method == "HEAD", .http_1_0 = old, .keep_alive = !old};
  fields_ = {};
  state_ = State::fields;
  return Event::need_more;
}

HttpParser::Event HttpParser::on_field(std::string_view line) {
  const auto colon = line.find(':');
  const auto name = line.substr(0, colon);
  if (colon == std::string_view::npos || !is_token(name)) return Event::malformed;
  const auto value = trimmed(line.substr(colon + 1));

  if (is_word(name, "connection")) {
    fields_.close |= lists(value, "close");
    request_.keep_alive |= lists(value, "keep-alive");
  } else if (is_word(name, "content-length")) {
    const auto length = whole_number(value, 10);
    if (!length || (fields_.has_length && *length != body_left_)) return Event::malformed;
    fields_.has_length = true;
    body_left_ = *length;
  } else if (is_word(name, "transfer-encoding")) {
    fields_.has_coding = true;
    fields_.chunked = is_word(trimmed(value.substr(value.rfind(',') + 1)), "chunked");
  } else if (is_word(name, "expect")) {
    fields_.expects_continue = is_word(value, "100-continue") && !request_.http_1_0;
  } else {
    return Event::need_more;
  }
  return line_.shortened() ? Event::too_large : Event::need_more;
}

HttpParser::Event HttpParser::on_head_end() {
  if (fields_.close) request_.keep_alive = false;
  const Event before_body = fields_.expects_continue ? Event::expects_continue : Event::need_more;
  if (fields_.has_coding) {
    // RFC 9112 6.1 and 6.3: the body's length would be in doubt.
    if (!fields_.chunked || fields_.has_length || request_.http_1_0) return Event::malformed;
    return enter(State::chunk_size, before_body);
  }
  if (body_left_ > 0) return enter(State::body, before_body);
  return enter(State::request_line, Event::request);
}

HttpParser::Event HttpParser::on_chunk_size(std::string_view line) {
  const auto extension = line.find(';');
  if (line_.shortened() && extension >= line.size() - kept_tail) return Event::too_large;
  const auto size = whole_number(trimmed(line.substr(0, extension)), 16);
  if (!size) return Event::malformed;
  body_left_ = *size;
  return enter(body_left_ > 0 ? State::chunk_data : State::trailers);
}

}  // namespace syngate::apps
