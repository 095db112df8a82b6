#include "sim/talker.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <vector>

namespace syngate::sim {

void fill_pattern(std::uint64_t seed, std::size_t offset, MutableBytes into) {
  const std::uint64_t base = scramble(seed + 1);
  while (!into.empty()) {
    const std::uint64_t word = scramble(base + offset / 8);
    const std::size_t count = std::min(8 - offset % 8, into.size());
    if (count == 8) {
      std::memcpy(into.data(), &word, 8);
    } else {
      std::memcpy(into.data(), reinterpret_cast<const char*>(&word) + offset % 8, count);
    }
    into = into.subspan(count);
    offset += count;
  }
}

std::string pattern(std::size_t length, std::size_t offset, std::uint64_t seed) {
  std::string text(length, '\0');
  fill_pattern(seed, offset, {reinterpret_cast<std::uint8_t*>(text.data()), length});
  return text;
}

Talker::Talker(StreamPtr stream, const Script& script)
    : stream_(std::move(stream)), script_(script), random_(script.says.seed) {
  speak();
  stream_->watch(*this);
}

void Talker::resume() {
  paused_ = false;
  if (stream_) on_ready(*stream_);
}

void Talker::on_ready(Stream& stream) {
  facts_ = stream.facts();
  if (!paused_) listen();
  speak();
  error_ = stream.error();
  if (fault_.empty() && error_ != StreamError::none) {
    fault_ = std::string{to_string(error_)} + " after " + std::to_string(heard_) + " bytes";
  }
  if (fault_.empty() && stream.at_end() && heard_ != script_.hears.length) {
    fault_ = "clean end after " + std::to_string(heard_) + " of " +
             std::to_string(script_.hears.length) + " bytes";
  }
  const bool done = shut_ && stream.at_end() && (script_.drops_early || stream.delivered());
  if (done || !fault_.empty()) stream_.reset();
}

void Talker::listen() {
  while (fault_.empty() && stream_->readable() > 0) {
    const std::size_t before = heard_;
    const std::size_t most =
        std::min<std::size_t>(random_.between(1, script_.largest_call), stream_->readable());
    if (random_.chance(0.5)) {
      std::vector<std::uint8_t> bytes(most);
      check(Bytes{bytes}.first(stream_->read(bytes)));
    } else {
      std::array<Bytes, 4> pieces;
      for (const Bytes piece : std::span{pieces}.first(stream_->peek(pieces))) {
        check(piece.first(std::min(piece.size(), most - (heard_ - before))));
      }
      stream_->consume(heard_ - before);
    }
    if (heard_ == before) fault_ = "readable bytes could not be read";
  }
}

void Talker::check(Bytes bytes) {
  std::vector<std::uint8_t> expected(bytes.size());
  fill_pattern(script_.hears.seed, heard_, expected);
  if (!std::equal(bytes.data(), bytes.data() + bytes.size(), expected.data()) && fault_.empty()) {
    const auto index = std::ranges::mismatch(bytes, expected).in1 - bytes.begin();
    fault_ = "wrong byte at " + std::to_string(heard_ + static_cast<std::size_t>(index));
  }
  heard_ += bytes.size();
  if (heard_ > script_.hears.length && fault_.empty()) fault_ = "more bytes than were sent";
}

void Talker::speak() {
  if (heard_ < script_.speaks_after) return;
  while (said_ < script_.says.length) {
    const std::size_t count = say(std::min<std::size_t>(random_.between(1, script_.largest_call),
                                                        script_.says.length - said_));
    if (count == 0) return;
    said_ += count;
  }
  if (!shut_ && (!script_.closes_last || stream_->at_end())) {
    stream_->shutdown();
    shut_ = true;
  }
}

std::size_t Talker::say(std::size_t most) {
  if (random_.chance(0.5)) {
    std::vector<std::uint8_t> bytes(most);
    fill_pattern(script_.says.seed, said_, bytes);
    return stream_->write(bytes);
  }
  std::array<MutableBytes, 4> pieces;
  std::size_t count = 0;
  for (const MutableBytes piece : std::span{pieces}.first(stream_->prepare(pieces, most))) {
    const MutableBytes used = piece.first(std::min(piece.size(), most - count));
    fill_pattern(script_.says.seed, said_ + count, used);
    count += used.size();
  }
  stream_->commit(count);
  return count;
}

}  // namespace syngate::sim
