// The echo backend (RFC 862).

#include <array>

#include "apps/stream_session.hpp"
#include "wire/recycled.hpp"

namespace syngate::apps {
namespace {

class Echo final : public StreamSession, public Recycled<Echo> {
 public:
  Echo(const WorkerContext& context, StreamPtr stream, Duration idle_timeout)
      : StreamSession(context, std::move(stream), idle_timeout) {
    count(Counter::echo_connections);
  }

 private:
  void advance() override {
    if (stream().error() != StreamError::none) return finish();
    std::array<Bytes, 1> piece;
    while (stream().peek(piece) > 0) {
      const auto written = stream().write(piece[0]);
      stream().consume(written);
      if (written > 0) touch();
      if (written < piece[0].size()) return;
    }
    if (!stream().at_end()) return;
    stream().shutdown();
    finish();
  }

  void on_idle() override { finish(); }
};

}  // namespace

Application echo(std::chrono::milliseconds idle_timeout) {
  return [idle_timeout](const WorkerContext& context, StreamPtr stream) {
    new Echo(context, std::move(stream), idle_timeout);
  };
}

}  // namespace syngate::apps
