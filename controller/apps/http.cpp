// The http backend: answers any request with a page that says how the connection was made.

#include <fmt/core.h>

#include <array>
#include <charconv>
#include <ctime>
#include <string>

#include "apps/http_parser.hpp"
#include "apps/stream_session.hpp"
#include "wire/recycled.hpp"

namespace syngate::apps {
namespace {

constexpr std::chrono::milliseconds default_request_wait{60'000};

/// Text of a known, small bound, built on the stack.
class ShortText {
 public:
  ShortText& operator<<(std::string_view text) {
    size_ += text.copy(bytes_.data() + size_, bytes_.size() - size_);
    return *this;
  }
  ShortText& operator<<(std::int64_t number) {
    const auto* const end = std::to_chars(bytes_.data() + size_, bytes_.end(), number).ptr;
    size_ = static_cast<std::size_t>(end - bytes_.data());
    return *this;
  }
  [[nodiscard]] std::string_view view() const { return {bytes_.data(), size_}; }

 private:
  std::array<char, 512> bytes_;
  std::size_t size_ = 0;
};

/// RFC 9110 5.6.7. strftime() would follow the program's locale.
std::string_view http_date() {
  thread_local std::time_t shown = 0;
  thread_local std::string text;
  const std::time_t now = std::time(nullptr);
  if (now == shown) return text;
  shown = now;
  std::tm parts{};
  gmtime_r(&now, &parts);
  const auto name = [](std::string_view names, int index) {
    return names.substr(3 * static_cast<std::size_t>(index), 3);
  };
  text = fmt::format("{}, {:02} {} {} {:02}:{:02}:{:02} GMT",
                     name("SunMonTueWedThuFriSat", parts.tm_wday), parts.tm_mday,
                     name("JanFebMarAprMayJunJulAugSepOctNovDec", parts.tm_mon),
                     parts.tm_year + 1900, parts.tm_hour, parts.tm_min, parts.tm_sec);
  return text;
}

void describe(const StreamFacts& facts, ShortText& page) {
  const auto answer = [](bool yes) { return std::string_view(yes ? "yes\n" : "no\n"); };
  page << "fastopen: " << answer(facts.fastopen) << "mptcp: " << answer(facts.mptcp)
       << "stateless: " << answer(facts.stateless) << "uto: " << answer(facts.uto);
  if (facts.uto) {
    page << "user_timeout: " << std::chrono::floor<std::chrono::seconds>(facts.user_timeout).count()
         << "s\n";
  }
  if (facts.peer_timeout) page << "peer_timeout: " << facts.peer_timeout->count() << "s\n";
}

class Http final : public StreamSession, public Recycled<Http> {
 public:
  Http(const WorkerContext& context, StreamPtr stream, Duration request_wait)
      : StreamSession(context, std::move(stream), request_wait) {}

 private:
  void advance() override {
    if (stream().error() != StreamError::none) return finish();
    if (!unsent_.empty()) unsent_.erase(0, write(unsent_));

    // A client that does not read its responses gets no further request read.
    std::array<Bytes, 1> piece;
    while (unsent_.empty() && !closing_ && stream().peek(piece) > 0) {
      const auto [event, used] = parser_.feed(piece[0]);
      stream().consume(used);
      on_event(event);
    }
    if (unsent_.empty() && (closing_ || stream().at_end())) {
      stream().shutdown();
      finish();
    }
  }

  void on_event(HttpParser::Event event) {
    switch (event) {
      case HttpParser::Event::need_more:
        if (parser_.in_body()) touch();
        return;
      case HttpParser::Event::expects_continue: return send("HTTP/1.1 100 Continue\r\n\r\n");
      case HttpParser::Event::malformed: return refuse("400 Bad Request");
      case HttpParser::Event::too_large: return refuse("431 Request Header Fields Too Large");
      case HttpParser::Event::request: break;
    }
    count(Counter::http_requests);
    touch();
    ShortText page;
    describe(stream().facts(), page);
    respond("200 OK", page.view(), parser_.request());
  }

  void refuse(std::string_view status) {
    count(Counter::http_bad_requests);
    respond(status, "", HttpRequest{});
  }

  void respond(std::string_view status, std::string_view page, const HttpRequest& request) {
    ShortText response;
    response << "HTTP/1.1 " << status << "\r\nDate: " << http_date()
             << "\r\nContent-Type: text/plain\r\nCache-Control: no-store\r\nContent-Length: "
             << static_cast<std::int64_t>(page.size());
    if (!request.keep_alive) {
      response << "\r\nConnection: close";
    } else if (request.http_1_0) {
      response << "\r\nConnection: keep-alive";
    }
    response << "\r\n\r\n" << (request.head ? "" : page);
    closing_ = !request.keep_alive;
    send(response.view());
  }

  void send(std::string_view text) {
    text.remove_prefix(write(text));
    if (!text.empty()) unsent_ = text;
  }

  std::size_t write(std::string_view text) {
    return stream().write({reinterpret_cast<const std::uint8_t*>(text.data()), text.size()});
  }

  void on_idle() override {
    if (unsent_.empty() && stream().unacknowledged() == 0) stream().shutdown();
    finish();
  }

  HttpParser parser_;
  std::string unsent_;  ///< The rest of one response.
  bool closing_ = false;
};

}  // namespace

Application http(std::chrono::milliseconds idle_timeout) {
  const auto wait = idle_timeout.count() > 0 ? idle_timeout : default_request_wait;
  return [wait](const WorkerContext& context, StreamPtr stream) {
    new Http(context, std::move(stream), wait);
  };
}

}  // namespace syngate::apps
