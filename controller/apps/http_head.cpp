#include "apps/http_head.hpp"

#include <array>
#include <boost/beast/http/basic_parser.hpp>
#include <limits>

#include "wire/check.hpp"
#include "wire/recycled.hpp"

namespace syngate::apps {
namespace {

namespace beast = boost::beast;
using BeastText = beast::string_view;
using ErrorCode = beast::error_code;

/// Beast's parser, with callbacks that ignore everything.
class RequestParser : public beast::http::basic_parser<true> {
 public:
  RequestParser() {
    // The callers bound the head, and skip the body.
    header_limit(std::numeric_limits<std::uint32_t>::max());
    body_limit(std::numeric_limits<std::uint64_t>::max());
  }

  /// True if Beast takes the first `length` bytes of `text` and objects to none.
  bool takes(std::string_view text, std::size_t length) {
    ErrorCode error;
    const auto used = put(boost::asio::const_buffer(text.data(), text.size()), error);
    return used == length && (!error || error == beast::http::error::need_more);
  }

 private:
  void on_request_impl(beast::http::verb, BeastText, BeastText, int, ErrorCode&) override {}
  void on_response_impl(int, BeastText, int, ErrorCode&) override {}
  void on_field_impl(beast::http::field, BeastText, BeastText, ErrorCode&) override {}
  void on_header_impl(ErrorCode&) override {}
  void on_body_init_impl(const boost::optional<std::uint64_t>&, ErrorCode&) override {}
  std::size_t on_body_impl(BeastText, ErrorCode&) override { return 0; }
  void on_chunk_header_impl(std::uint64_t, BeastText, ErrorCode&) override {}
  std::size_t on_chunk_body_impl(std::uint64_t, BeastText, ErrorCode&) override { return 0; }
  void on_finish_impl(ErrorCode&) override {}
};

class RequestLineParser final : public RequestParser {
 public:
  HttpRequestLine line;

 private:
  void on_request_impl(beast::http::verb, BeastText method, BeastText target, int,
                       ErrorCode&) override {
    line = {std::string(method), std::string(target)};
  }
};

// Beast knows only 1.0 and 1.1, but a higher minor version counts as 1.1 (RFC 9110 2.5).
bool has_higher_minor_version(std::string_view line) {
  return !line.empty() && line.back() > '1' && line.back() <= '9';
}

}  // namespace

class HttpHead::Parser final : public RequestParser, public Recycled<Parser> {
 public:
  /// Beast wants CRLF, and after a field it looks at one more byte to rule out a folded line.
  bool takes_line(std::string_view line, bool is_field) {
    SYNGATE_CHECK(line.size() <= max_line);
    std::array<char, max_line + 3> text;
    const auto size = line.copy(text.data(), max_line);
    if (!is_field && has_higher_minor_version(line)) text[size - 1] = '1';
    std::string_view("\r\nx").copy(&text[size], 3);
    return takes({text.data(), size + 2 + is_field}, size + 2);
  }

  HttpRequest request;
  bool has_coding = false;
  bool used_field = false;

 private:
  void on_request_impl(beast::http::verb method, BeastText, BeastText, int version,
                       ErrorCode&) override {
    request = {.head = method == beast::http::verb::head, .http_1_0 = version == 10};
  }
  void on_field_impl(beast::http::field name, BeastText, BeastText value, ErrorCode&) override {
    using beast::http::field;
    if (name == field::expect) {
      request.expects_continue = beast::iequals(value, "100-continue") && !request.http_1_0;
    }
    has_coding |= name == field::transfer_encoding;
    used_field = name == field::expect || name == field::transfer_encoding ||
                 name == field::connection || name == field::content_length;
  }
};

HttpHead::HttpHead() = default;
HttpHead::~HttpHead() = default;

bool HttpHead::start(std::string_view request_line) {
  parser_ = std::make_unique<Parser>();
  return parser_->takes_line(request_line, false);
}

HttpHead::Field HttpHead::add(std::string_view field) {
  SYNGATE_CHECK(parser_ && !field.empty());
  // Beast would obey it as if it were Connection, but it is not meant for a server.
  constexpr BeastText for_proxies{"proxy-connection:", 17};
  if (beast::iequals(BeastText(field.data(), field.size()).substr(0, for_proxies.size()),
                     for_proxies)) {
    return Field::ignored;
  }
  if (!parser_->takes_line(field, true)) return Field::malformed;
  return parser_->used_field ? Field::used : Field::ignored;
}

std::optional<HttpRequest> HttpHead::finish() {
  const auto parser = std::move(parser_);
  if (!parser->takes("\r\n", 2)) return std::nullopt;
  HttpRequest request = parser->request;
  request.keep_alive = parser->keep_alive();
  request.chunked = parser->chunked();
  request.content_length = parser->content_length().value_or(0);
  if (parser->has_coding && (!request.chunked || request.http_1_0)) return std::nullopt;
  return request;
}

std::optional<HttpRequestLine> parse_request_line(std::string_view request) {
  std::string line(request.substr(0, request.find_first_of("\r\n")));
  if (has_higher_minor_version(line)) line.back() = '1';
  line += "\r\n";
  RequestLineParser parser;
  if (!parser.takes(line, line.size())) return std::nullopt;
  return std::move(parser.line);
}

}  // namespace syngate::apps
