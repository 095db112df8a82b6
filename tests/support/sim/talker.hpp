// An application that sends a known stream and checks the one that it receives.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

#include "sim/random.hpp"
#include "syngate/stream.hpp"

namespace syngate::sim {

/// Fills `into` with the stream `seed` from `offset` on. No part of a stream repeats, so a byte
/// that is lost, doubled or moved shows.
void fill_pattern(std::uint64_t seed, std::size_t offset, MutableBytes into);
std::string pattern(std::size_t length, std::size_t offset = 0, std::uint64_t seed = 0);

/// A length and the seed of its bytes.
struct Speech {
  std::size_t length = 0;
  std::uint64_t seed = 0;
};

struct Script {
  Speech says;
  Speech hears;
  std::size_t speaks_after = 0;  ///< Bytes to hear before the first write.
  bool closes_last = false;      ///< shutdown() waits for the peer's end.
  bool drops_early = false;      ///< Drops the stream without waiting for delivered().
  std::size_t largest_call = 65'536;
};

/// Acts only in on_ready(), so a missing notification shows as a transfer that never ends. It
/// alternates between the copying and the zero-copy calls.
class Talker final : public StreamHandler {
 public:
  Talker(StreamPtr stream, const Script& script);

  void on_ready(Stream& stream) override;

  /// A paused talker reads nothing, which closes its receive window.
  void pause() { paused_ = true; }
  void resume();

  /// The stream was dropped, after a whole exchange or a fault.
  [[nodiscard]] bool finished() const { return stream_ == nullptr; }
  /// Empty unless the stream failed or carried something other than the script.
  [[nodiscard]] const std::string& fault() const { return fault_; }
  [[nodiscard]] StreamError error() const { return error_; }
  [[nodiscard]] std::size_t heard() const { return heard_; }
  [[nodiscard]] std::size_t said() const { return said_; }
  /// As of the last notification.
  [[nodiscard]] const StreamFacts& facts() const { return facts_; }
  [[nodiscard]] Stream& stream() { return *stream_; }

 private:
  void listen();
  void check(Bytes bytes);
  void speak();
  std::size_t say(std::size_t most);

  StreamPtr stream_;
  Script script_;
  Random random_;
  StreamFacts facts_;
  std::string fault_;
  StreamError error_ = StreamError::none;
  std::size_t heard_ = 0;
  std::size_t said_ = 0;
  bool paused_ = false;
  bool shut_ = false;
};

}  // namespace syngate::sim
