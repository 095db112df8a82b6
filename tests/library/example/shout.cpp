// Answers in capitals on port 7000, with Fast Open and MPTCP. Usage: shout INTERFACE

#include <syngate/host.hpp>

#include <array>
#include <cctype>
#include <csignal>
#include <cstdio>
#include <exception>

class Shout final : public syngate::Session, syngate::StreamHandler {
 public:
  Shout(syngate::Loop& loop, syngate::StreamPtr stream)
      : Session(loop), stream_(std::move(stream)) {
    stream_->watch(*this);
  }

 private:
  void on_ready(syngate::Stream& stream) override {
    if (stream.error() != syngate::StreamError::none) {
      std::fprintf(stderr, "%s\n", std::string(to_string(stream.error())).c_str());
      return finish();
    }
    std::array<syngate::MutableBytes, 1> room;
    while (stream.readable() > 0 && stream.prepare(room, stream.readable()) > 0) {
      const auto count = stream.read(room[0]);
      for (auto& byte : room[0].first(count)) byte = static_cast<std::uint8_t>(std::toupper(byte));
      stream.commit(count);
    }
    if (stream.at_end()) {
      stream.shutdown();
      finish();
    }
  }

  syngate::StreamPtr stream_;
};

int main(int argc, char** argv) try {
  syngate::Host host({.interface = argc > 1 ? argv[1] : "eth0"});
  syngate::Service service{.port = 7000};
  service.options.fastopen = true;
  service.options.mptcp.enabled = true;
  host.listen(service, [](syngate::Loop& loop, syngate::StreamPtr stream) {
    new Shout(loop, std::move(stream));
  });

  sigset_t stop;
  sigemptyset(&stop);
  sigaddset(&stop, SIGINT);
  sigaddset(&stop, SIGTERM);
  pthread_sigmask(SIG_BLOCK, &stop, nullptr);
  std::fputs("listening\n", stderr);
  int signal = 0;
  sigwait(&stop, &signal);
  host.drain(std::chrono::seconds(5));
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
