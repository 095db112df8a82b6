#include "apps/socket_stream.hpp"

#include <linux/sockios.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <array>
#include <vector>

#include "apps/socket_options.hpp"

namespace syngate::apps {
namespace {

constexpr std::size_t buffer_size = 16'384;
constexpr std::chrono::seconds drain_patience{60};

/// The bytes that the kernel has yet to take, and the end behind them.
class Outbox {
 public:
  [[nodiscard]] std::size_t size() const { return end_ - start_; }
  [[nodiscard]] bool closing() const { return closing_; }
  [[nodiscard]] bool closed() const { return closed_; }

  /// Empty until the earlier bytes have gone.
  MutableBytes room() {
    if (size() > 0 || closing_) return {};
    bytes_.resize(buffer_size);
    return bytes_;
  }
  void fill(std::size_t count) {
    start_ = 0;
    end_ = count;
  }
  void close() { closing_ = true; }

  /// False if the connection has failed.
  bool flush(int socket) {
    while (size() > 0) {
      const auto sent = ::send(socket, &bytes_[start_], size(), MSG_NOSIGNAL);
      if (sent < 0) return errno == EAGAIN;
      start_ += static_cast<std::size_t>(sent);
    }
    if (!closing_ || closed_) return true;
    closed_ = true;
    set_reset_on_close(socket, false);
    return ::shutdown(socket, SHUT_WR) == 0;
  }

 private:
  std::vector<std::uint8_t> bytes_;
  std::size_t start_ = 0;
  std::size_t end_ = 0;
  bool closing_ = false;
  bool closed_ = false;
};

/// What is left of a stream that was dropped after shutdown(). Closing the socket before the
/// peer's end could turn into a reset.
class Drain final : public Session {
 public:
  Drain(Loop& loop, sys::Fd socket, Outbox outbox)
      : Session(loop),
        socket_(std::move(socket)),
        outbox_(std::move(outbox)),
        watch_(loop, [this](unsigned /*events*/) { advance(); }),
        limit_(loop, [this] { finish(); }) {
    const bool watched = watch_.start(socket_.get(), Watch::readable | Watch::writable);
    limit_.start(watched ? Duration(drain_patience) : Duration::zero());
  }

 private:
  void advance() {
    const std::size_t before = outbox_.size();
    if (!outbox_.flush(socket_.get())) return finish();
    if (outbox_.size() < before) limit_.start(drain_patience);
    constexpr std::size_t all = std::size_t{1} << 30;
    const auto discarded = ::recv(socket_.get(), nullptr, all, MSG_TRUNC);
    if (discarded < 0 ? errno != EAGAIN : discarded == 0 && outbox_.closed()) return finish();
    // Starting anew reports what is still there in a later turn.
    if (discarded > 0 && !watch_.start(socket_.get(), Watch::readable | Watch::writable)) finish();
  }

  sys::Fd socket_;
  Outbox outbox_;
  Watch watch_;
  Timer limit_;
};

class SocketStream final : public Stream {
 public:
  SocketStream(Loop& loop, sys::Fd socket, const Flow& flow)
      : loop_(loop),
        flow_(flow),
        socket_(std::move(socket)),
        watch_(loop, [this](unsigned /*events*/) { advance(); }),
        soon_(loop, [this] { advance(); }) {
    if (!watch_.start(socket_.get(), Watch::readable | Watch::writable)) {
      error_ = StreamError::exhausted;
    }
  }

  void watch(StreamHandler& handler) override {
    handler_ = &handler;
    soon_.start({});
  }

  std::size_t peek(std::span<Bytes> pieces) const override {
    if (pieces.empty() || unread_.empty()) return 0;
    pieces[0] = unread_;
    return 1;
  }
  void consume(std::size_t count) override {
    unread_ = unread_.subspan(count);
    if (count > 0 && unread_.empty()) soon_.start({});
  }
  [[nodiscard]] std::size_t readable() const override { return unread_.size(); }
  std::size_t read(MutableBytes into) override {
    const std::size_t count = std::min(into.size(), unread_.size());
    std::copy_n(unread_.begin(), count, into.begin());
    consume(count);
    return count;
  }
  [[nodiscard]] bool at_end() const override { return ended_ && unread_.empty(); }

  std::size_t write(Bytes data) override {
    std::size_t written = 0;
    std::array<MutableBytes, 1> room;
    while (written < data.size() && prepare(room, data.size() - written) > 0) {
      std::ranges::copy(data.subspan(written, room[0].size()), room[0].begin());
      written += room[0].size();
      commit(room[0].size());
    }
    return written;
  }
  std::size_t prepare(std::span<MutableBytes> pieces, std::size_t most) override {
    const MutableBytes room = outbox_.room();
    if (pieces.empty() || room.empty() || most == 0 || cut_) return 0;
    pieces[0] = room.first(std::min(most, room.size()));
    return 1;
  }
  void commit(std::size_t count) override {
    if (count == 0) return;
    outbox_.fill(count);
    flush();
  }
  void shutdown() override {
    outbox_.close();
    flush();
  }
  void abort() override {
    watch_.stop();
    set_reset_on_close(socket_.get(), true);
    socket_.reset();
    cut_ = true;
    if (error_ == StreamError::none) error_ = StreamError::aborted;
  }

  [[nodiscard]] bool connected() const override { return true; }
  [[nodiscard]] std::size_t unacknowledged() const override {
    int queued = 0;
    ::ioctl(socket_.get(), SIOCOUTQ, &queued);
    return outbox_.size() + static_cast<std::size_t>(queued);
  }
  [[nodiscard]] bool delivered() const override {
    return outbox_.closed() && unacknowledged() == 0;
  }
  [[nodiscard]] StreamError error() const override { return error_; }
  [[nodiscard]] StreamFacts facts() const override { return {.flow = flow_, .subflows = 1}; }

  /// Between two sockets of one host there is no path that could fail.
  void set_uto(std::optional<UtoPolicy> /*policy*/) override {}
  void set_user_timeout(Duration /*timeout*/) override {}

 private:
  void release() override {
    watch_.stop();
    if (outbox_.closing() && !cut_ && !(ended_ && outbox_.closed())) {
      new Drain(loop_, std::move(socket_), std::move(outbox_));
    }
    delete this;
  }

  void flush() {
    if (cut_ || outbox_.flush(socket_.get())) return;
    cut_ = true;
    soon_.start({});
  }

  /// A reset is told only after the bytes that came before it.
  void receive() {
    if (!unread_.empty() || error_ != StreamError::none) return;
    inbox_.resize(buffer_size);
    const auto count = ::recv(socket_.get(), inbox_.data(), inbox_.size(), 0);
    if (count > 0) {
      unread_ = Bytes(inbox_).first(static_cast<std::size_t>(count));
    } else if (cut_ || (count < 0 && errno != EAGAIN)) {
      cut_ = true;
      error_ = StreamError::reset;
    } else if (count == 0) {
      ended_ = true;
    }
  }

  void advance() {
    flush();
    receive();
    if (handler_ != nullptr) handler_->on_ready(*this);
  }

  Loop& loop_;
  Flow flow_;
  sys::Fd socket_;
  Watch watch_;
  Timer soon_;
  StreamHandler* handler_ = nullptr;
  std::vector<std::uint8_t> inbox_;
  Bytes unread_;
  Outbox outbox_;
  StreamError error_ = StreamError::none;
  bool ended_ = false;
  bool cut_ = false;  ///< Nothing more can be sent.
};

}  // namespace

StreamPtr socket_stream(Loop& loop, sys::Fd socket, const Flow& flow) {
  return StreamPtr(new SocketStream(loop, std::move(socket), flow));
}

}  // namespace syngate::apps
