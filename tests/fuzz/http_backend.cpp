// The http backend behind a real engine. Its answers must not depend on how requests are cut.

#include "apps/backends.hpp"
#include "runtime/event_loop.hpp"
#include "sim/bench.hpp"
#include "targets.hpp"

namespace syngate::fuzz {
namespace {

class BackendLoop final : public runtime::EventLoop {
 public:
  StreamPtr connect(const Endpoint& /*remote*/, const ConnectOptions& /*options*/) override {
    throw std::logic_error("the http backend connects to nobody");
  }
};

class HttpBench final : public sim::Bench {
 public:
  explicit HttpBench(Loop& loop) : context_{loop, counters_} { listen(); }

  void on_accept(StreamPtr accepted) override { apps::http({})(context_, std::move(accepted)); }

  /// Sends `requests` in segments of `size` bytes, and returns all that comes back.
  std::string ask(Bytes requests, std::size_t size, std::uint16_t port) {
    sim::Peer& peer = add_peer("198.51.100.7", port);
    peer.checks_payload = false;
    peer.open();
    std::string answers;
    std::size_t sent = 0;
    for (std::size_t seen = 0; sent < requests.size() || seen < peer.log.size();) {
      for (; seen < peer.log.size(); ++seen) {
        const sim::Heard& heard = peer.log[seen];
        if (heard.line.data.begin != std::ssize(answers) + 1) continue;
        answers.append(heard.payload.begin(), heard.payload.end());
      }
      const auto seq = static_cast<std::int64_t>(sent) + 1;
      frames::Segment segment = peer.segment({frames::ack, {seq, seq}, std::ssize(answers) + 1});
      segment.payload = frames::slice(requests, sent, std::min(size, requests.size() - sent));
      sent += segment.payload.size();
      peer.send(segment);
    }
    return answers;
  }

 private:
  apps::Counters counters_;
  apps::WorkerContext context_;
};

std::string without_dates(std::string answers) {
  for (auto at = answers.find("Date: "); at != std::string::npos; at = answers.find("Date: ", at)) {
    answers.erase(at, answers.find('\n', at) - at);
  }
  return answers;
}

}  // namespace

void http_backend(Bytes input) {
  static BackendLoop loop;
  HttpBench bench{loop};
  const std::string whole = without_dates(bench.ask(input, 30'000, 1));
  const std::size_t size = std::max<std::size_t>(input.size() / 12, input.size() % 5 + 1);
  require(without_dates(bench.ask(input, size, 2)) == whole, "answers do not depend on the cuts");
  require(whole.empty() || whole.starts_with("HTTP/1.1 "), "an answer is HTTP");
  loop.end_sessions();
  require(bench.wind_up().empty(), "nothing stays");
}

}  // namespace syngate::fuzz
