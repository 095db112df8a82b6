// Finds the requests in an HTTP/1.x byte stream (RFC 9112), in constant memory.
//
// Beast parses each head (http_head.hpp). This cuts the stream into lines and skips the bodies,
// since Beast would need a whole head, and all trailers, in one buffer.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "apps/http_head.hpp"
#include "syngate/stream.hpp"

namespace syngate::apps {

/// The events do not depend on how the stream is cut into pieces.
class HttpParser {
 public:
  /// The most bytes in a request's head, and likewise in a chunk's size line or in the trailers.
  static constexpr std::size_t max_head = 16384;

  enum class Event : std::uint8_t {
    need_more,         ///< Every byte was used.
    expects_continue,  ///< The head has ended, and the client waits for "100 Continue".
    request,           ///< A request has ended, body included.
    malformed,         ///< Final: every later call gives it again.
    too_large,         ///< Final, likewise.
  };
  struct Step {
    Event event;
    std::size_t used;
  };

  /// Reads up to the next event. Bodies are skipped.
  Step feed(Bytes input);
  /// Valid after Event::request, until the next feed().
  [[nodiscard]] const HttpRequest& request() const { return request_; }
  [[nodiscard]] bool in_body() const {
    return state_ == State::body || state_ == State::chunk_data;
  }

 private:
  enum class State : std::uint8_t {
    request_line,
    fields,
    body,
    chunk_size,
    chunk_data,
    chunk_end,
    trailers,
  };

  /// As much of a line as matters: its start, and its end for the request line's version.
  class Line {
   public:
    void append(std::string_view text);
    /// Without the closing CR. A long line has lost bytes from its middle.
    [[nodiscard]] std::string_view text() const;
    [[nodiscard]] bool shortened() const { return shortened_; }
    void clear() {
      size_ = 0;
      shortened_ = false;
    }

   private:
    std::array<char, HttpHead::max_line> bytes_;
    std::uint8_t size_ = 0;
    bool shortened_ = false;
  };

  Event on_line(std::string_view line);
  Event on_field(std::string_view line);
  Event on_head_end();
  Event on_chunk_size(std::string_view line);
  Event enter(State state, Event event = Event::need_more);

  Line line_;
  HttpHead head_;
  std::uint64_t body_left_ = 0;
  std::size_t section_size_ = 0;
  HttpRequest request_;
  State state_ = State::request_line;
  Event failure_ = Event::need_more;
};

}  // namespace syngate::apps
