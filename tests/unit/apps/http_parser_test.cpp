#include "apps/http_parser.hpp"

#include <gtest/gtest.h>

#include <string>

namespace syngate::apps {
namespace {

/// The events as words, when `text` arrives in pieces of `piece` bytes.
std::string events_in_pieces(std::string_view text, std::size_t piece) {
  HttpParser parser;
  std::string events;
  while (!text.empty()) {
    const auto [event, used] = parser.feed(
        {reinterpret_cast<const std::uint8_t*>(text.data()), std::min(piece, text.size())});
    text.remove_prefix(used);
    switch (event) {
      case HttpParser::Event::need_more: break;
      case HttpParser::Event::expects_continue: events += "continue "; break;
      case HttpParser::Event::malformed: return events + "malformed";
      case HttpParser::Event::too_large: return events + "too_large";
      case HttpParser::Event::request:
        events += parser.request().head ? "head-" : "";
        events += parser.request().keep_alive ? "keep " : "close ";
        break;
    }
  }
  return events;
}

std::string events_of(const std::string& text) {
  auto whole = events_in_pieces(text, text.size());
  for (const std::size_t piece : {1U, 2U, 7U, 161U}) {
    EXPECT_EQ(events_in_pieces(text, piece), whole) << "in pieces of " << piece;
  }
  return whole;
}

std::string post_with(const std::string& rest) { return "POST / HTTP/1.1\r\n" + rest; }
constexpr const char* next_request = "HEAD / HTTP/1.1\r\n\r\n";

TEST(HttpParser, KeepAliveFollowsTheVersionAndTheConnectionField) {
  EXPECT_EQ(events_of("GET / HTTP/1.1\r\nHost: a\r\n\r\n"), "keep ");
  EXPECT_EQ(events_of("GET / HTTP/1.0\r\n\r\n"), "close ");
  EXPECT_EQ(events_of("GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n"), "keep ");
  EXPECT_EQ(events_of("GET / HTTP/1.1\r\nCONNECTION:\tTE , Close \r\n\r\n"), "close ");
  EXPECT_EQ(events_of("GET / HTTP/1.1\r\nConnection: closed\r\n\r\n"), "keep ");
}

TEST(HttpParser, AHigherMinorVersionCountsAsOneAndProxyConnectionIsIgnored) {
  EXPECT_EQ(events_of("GET / HTTP/1.7\r\nProxy-Connection: close\r\n\r\n"), "keep ");
}

TEST(HttpParser, RefusesControlCharactersAndSpacesInTheTarget) {
  for (const char* head : {"GET /a b HTTP/1.1", "GET / HTTP/1.1\r\nA: b\rContent-Length: 1",
                           "GET / HTTP/1.1\r\nA: \x01", "GET / HTTP/1.1\r\n\r"}) {
    EXPECT_EQ(events_of(std::string(head) + "\r\n\r\n"), "malformed") << head;
  }
}

TEST(HttpRequestLine, GivesTheMethodAndATargetOfAnyLength) {
  const std::string target = "/metrics?" + std::string(10'000, 'a');
  const auto line = parse_request_line("HEAD " + target + " HTTP/1.1\r\nHost: a");
  ASSERT_TRUE(line);
  EXPECT_EQ(line->method, "HEAD");
  EXPECT_EQ(line->target, target);
  EXPECT_FALSE(parse_request_line(""));
  EXPECT_FALSE(parse_request_line("GET /metrics"));
}

TEST(HttpParser, TakesPipelinedRequestsBareLineFeedsAndLeadingBlankLines) {
  EXPECT_EQ(events_of(std::string("\r\nGET /a HTTP/1.1\n\n") + next_request + "GET / HT"),
            "keep head-keep ");
}

TEST(HttpParser, SkipsABodyThatLooksLikeARequest) {
  EXPECT_EQ(events_of(post_with("Content-Length: 18\r\n\r\nGET / HTTP/1.0\r\n\r\n") + next_request),
            "keep head-keep ");
}

TEST(HttpParser, SkipsChunksWithExtensionsAndTrailers) {
  EXPECT_EQ(events_of(post_with("Transfer-Encoding: gzip, chunked\r\n\r\n"
                                "A;x=y\r\n0123\r\n6789\r\n0\r\nSum: 1\r\n\r\n") +
                      next_request),
            "keep head-keep ");
}

TEST(HttpParser, AsksForContinueOnlyWhenABodyFollows) {
  EXPECT_EQ(events_of(post_with("Expect: 100-continue\r\nContent-Length: 1\r\n\r\nx")),
            "continue keep ");
  EXPECT_EQ(events_of(post_with("Expect: 100-continue\r\n\r\n")), "keep ");
}

TEST(HttpParser, RefusesABodyWhoseLengthIsInDoubt) {
  for (const char* fields :
       {"Content-Length: 1\r\nContent-Length: 2\r\n", "Content-Length: -1\r\n",
        "Content-Length: 1x\r\n", "Content-Length:\r\n", "Content-Length : 1\r\n",
        "Content-Length: 18446744073709551616\r\n", "Transfer-Encoding: chunked, gzip\r\n",
        "Transfer-Encoding: chunked\r\nContent-Length: 1\r\n", "A: b\r\n folded: c\r\n",
        "Transfer-Encoding: chunked\r\n\r\nz", "Transfer-Encoding: chunked\r\n\r\n1\r\nab"}) {
    EXPECT_EQ(events_of(post_with(fields) + "\r\n"), "malformed") << fields;
  }
}

TEST(HttpParser, RefusesAWrongRequestLine) {
  for (const char* line : {"GET", "GET /", "GET HTTP/1.1", " / HTTP/1.1", "G(T / HTTP/1.1",
                           "GET / HTTP/2.0", "GET / HTTP/1.x", "GET / HTTP/1.1 "}) {
    EXPECT_EQ(events_of(std::string(line) + "\r\n\r\n"), "malformed") << line;
  }
}

TEST(HttpParser, TakesLongLinesUpToTheLimitOfTheHead) {
  const auto head_of = [](std::size_t size) {
    const std::string start = "GET /" + std::string(5000, 'a') + " HTTP/1.0\r\nCookie: ";
    return start + std::string(size - start.size() - 4, 'b') + "\r\n\r\n";
  };
  EXPECT_EQ(events_of(head_of(HttpParser::max_head) + next_request), "close head-keep ");
  EXPECT_EQ(events_of(head_of(HttpParser::max_head + 1)), "too_large");
  EXPECT_EQ(events_of(std::string(HttpParser::max_head + 1, '\n')), "too_large");
}

TEST(HttpParser, NeverGuessesAtALengthThatItKeptOnlyInPart) {
  const std::string hidden = std::string(200, '0') + "1" + std::string(18, '0');
  EXPECT_EQ(events_of(post_with("Content-Length: " + hidden + "\r\n\r\n")), "too_large");
  EXPECT_EQ(events_of(post_with("Transfer-Encoding: chunked\r\n\r\n" + hidden + "\r\n")),
            "too_large");
}

}  // namespace
}  // namespace syngate::apps
