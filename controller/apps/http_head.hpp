// The head of one HTTP/1.x request, parsed by Boost.Beast. Only http_head.cpp includes Beast.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

namespace syngate::apps {

struct HttpRequest {
  bool head = false;  ///< The method is HEAD.
  bool http_1_0 = false;
  bool keep_alive = false;
  bool expects_continue = false;
  bool chunked = false;
  std::uint64_t content_length = 0;
};

/// Takes a head line by line, without the line ends, so that no caller has to buffer a whole one.
class HttpHead {
 public:
  static constexpr std::size_t max_line = 160;

  enum class Field : std::uint8_t { malformed, ignored, used };

  HttpHead();
  ~HttpHead();

  /// Starts a new head. False if the request line is malformed.
  bool start(std::string_view request_line);
  Field add(std::string_view field);
  /// Empty if the length of the body is in doubt (RFC 9112 6.1 and 6.3).
  std::optional<HttpRequest> finish();

 private:
  class Parser;

  std::unique_ptr<Parser> parser_;  ///< Null between heads.
};

struct HttpRequestLine {
  std::string method;
  std::string target;
};

/// Reads the first line of `request`, which may be of any length. Empty if it is malformed.
std::optional<HttpRequestLine> parse_request_line(std::string_view request);

}  // namespace syngate::apps
