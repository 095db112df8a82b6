#include <future>

#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

using testing::AllOf;
using testing::EndsWith;
using testing::HasSubstr;
using testing::StartsWith;

using HttpBackend = Bed;

std::size_t occurrences(const std::string& text, const std::string& part) {
  std::size_t count = 0;
  for (auto at = text.find(part); at != std::string::npos; at = text.find(part, at + 1)) ++count;
  return count;
}

TEST_F(HttpBackend, ThePageSaysHowTheConnectionWasMade) {
  start(service(80, "http") + service(81, "http",
                                      "fastopen = true\nmptcp = true\nsyn_cookies = 'always'\n"
                                      "uto = { advertise = '5m' }"));
  EXPECT_THAT(net::http_get(call(80)),
              AllOf(StartsWith("HTTP/1.1 200 OK\r\n"), HasSubstr("Content-Length: 45\r\n"),
                    EndsWith("\r\n\r\nfastopen: no\nmptcp: no\nstateless: no\nuto: no\n")));
  EXPECT_THAT(net::http_get(call(81, {.mptcp = true})),
              EndsWith("fastopen: no\nmptcp: yes\nstateless: yes\nuto: yes\nuser_timeout: 300s\n"));
  net::http_get(call(81, {.fastopen = true}));
  EXPECT_THAT(net::http_get(call(81, {.fastopen = true})), HasSubstr("fastopen: yes\n"));
}

TEST_F(HttpBackend, CurlKeepsOneConnectionForUploadsOfEveryKind) {
  start(service(80, "http"));
  const auto output = network.client.sh(R"(
    each="-sS -o /dev/null -w %{http_code}:%{num_connects}, --noproxy 198.18.0.2 198.18.0.2"
    head -c 2000000 /dev/zero |
      curl $each --next $each -I --next $each -d a=b --next $each -T -)");
  EXPECT_EQ(output, "200:1,200:0,200:0,200:0,");
}

TEST_F(HttpBackend, AnswersEveryPipelinedRequestOfAClientThatReadsLate) {
  constexpr std::size_t requests = 60'000;
  start(service(80, "http"));
  const auto client = call(80, {.receive_buffer = 65'536});
  std::string all;
  for (std::size_t i = 0; i < requests; ++i) all += "GET / HTTP/1.1\r\n\r\n";
  auto sender = std::async(std::launch::async, [&] {
    client.send(all);
    client.shutdown();
  });
  std::uint64_t answered = 0;
  ASSERT_TRUE(net::eventually([&] {
    const auto now = daemon->counter("http_requests");
    return std::exchange(answered, now) == now && now > 0;
  }));
  EXPECT_LT(answered, requests);
  EXPECT_EQ(occurrences(client.receive_all(), "uto: no\n"), requests);
  sender.get();
}

TEST_F(HttpBackend, ABadRequestIsAnsweredAndEndsTheConnection) {
  start(service(80, "http") + service(81, "http", "idle_timeout = '200ms'"));
  const auto answer_to = [&](const std::string& request) {
    const auto client = call(80);
    client.send(request);
    return client.receive_all();
  };
  const auto answer = answer_to("nonsense\r\n\r\nGET / HTTP/1.1\r\n\r\n");
  EXPECT_THAT(answer, StartsWith("HTTP/1.1 400 "));
  EXPECT_EQ(occurrences(answer, "HTTP/1.1"), 1U);
  EXPECT_THAT(answer_to("GET /" + std::string(20'000, 'a')), StartsWith("HTTP/1.1 431 "));
  EXPECT_EQ(daemon->counter("http_bad_requests"), 2U);

  EXPECT_EQ(call(81).receive_all(), "");
  EXPECT_EQ(daemon->counter("idle_timeouts"), 1U);
}

}  // namespace
}  // namespace syngate::runtime_test
