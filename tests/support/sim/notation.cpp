#include "sim/notation.hpp"

#include <algorithm>
#include <array>
#include <sstream>
#include <utility>

namespace syngate::sim {
namespace {

constexpr std::uint8_t kind_sack_blocks = 5;
constexpr std::array<std::pair<char, std::uint8_t>, 6> flag_letters{{{'S', frames::syn},
                                                                     {'F', frames::fin},
                                                                     {'R', frames::rst},
                                                                     {'E', frames::ece},
                                                                     {'W', frames::cwr},
                                                                     {'.', frames::ack}}};

std::uint8_t read_flags(std::string_view word) {
  std::uint8_t flags = 0;
  for (const char letter : word == "-" ? "" : word) {
    const auto* found =
        std::ranges::find(flag_letters, letter, &std::pair<char, std::uint8_t>::first);
    if (found == flag_letters.end()) throw std::invalid_argument("no flags: " + std::string{word});
    flags |= found->second;
  }
  return flags;
}

Range read_range(const std::string& word) {
  const std::int64_t begin = std::stoll(word);
  const auto colon = word.find(':');
  return {begin, colon == std::string::npos ? begin : std::stoll(word.substr(colon + 1))};
}

std::string range_text(Range range) {
  const std::string begin = std::to_string(range.begin);
  return range.end == range.begin ? begin : begin + ":" + std::to_string(range.end);
}

}  // namespace

Line read_line(std::string_view text) {
  std::istringstream words{std::string{text}};
  const auto next = [&words] {
    std::string word;
    words >> word;
    return word;
  };
  Line line{read_flags(next())};
  line.data = read_range(next());
  for (std::string word = next(); !word.empty(); word = next()) {
    if (word == "ack") {
      line.ack = std::stoll(next());
    } else if (word == "win") {
      line.window = static_cast<std::uint16_t>(std::stoul(next()));
    } else if (word == "val") {
      line.timestamp = static_cast<std::uint32_t>(std::stoll(next()));
    } else if (word == "ecr") {
      line.echo = static_cast<std::uint32_t>(std::stoll(next()));
    } else if (word == "nots") {
      line.without_timestamps = true;
    } else if (word == "ect" || word == "ce") {
      line.ecn = word == "ce" ? 3 : 2;
    } else if (word != "sack") {
      line.sack.push_back(read_range(word));
    }
  }
  return line;
}

std::string to_string(const Line& line) {
  std::string text;
  for (const auto& [letter, flag] : flag_letters) {
    if ((line.flags & flag) != 0) text += letter;
  }
  text += (text.empty() ? "- " : " ") + range_text(line.data);
  if ((line.flags & frames::ack) != 0) text += " ack " + std::to_string(line.ack);
  if (!line.sack.empty()) text += " sack";
  for (const Range block : line.sack) text += " " + range_text(block);
  return text;
}

std::string data(std::int64_t begin, std::int64_t end, std::int64_t ack) {
  return to_string({frames::ack, {begin, end}, ack});
}

Line line_of(const frames::Segment& segment, std::uint32_t own_start, std::uint32_t peer_start) {
  const auto since = [](std::uint32_t start, std::uint32_t number) -> std::int64_t {
    return static_cast<std::int32_t>(number - start);
  };
  const std::int64_t seq = since(own_start, segment.seq);
  Line line{
      segment.flags, {seq, seq + std::ssize(segment.payload)}, since(peer_start, segment.ack)};
  for (const auto& blocks : find_options(segment.options, kind_sack_blocks)) {
    for (std::size_t at = 0; at + 8 <= blocks.size(); at += 8) {
      line.sack.push_back({since(peer_start, frames::read<std::uint32_t>(blocks, at)),
                           since(peer_start, frames::read<std::uint32_t>(blocks, at + 4))});
    }
  }
  return line;
}

std::vector<frames::Buffer> find_options(frames::View options, std::uint8_t kind) {
  std::vector<frames::Buffer> bodies;
  while (options.size() >= 2 && options[0] != 0) {
    const std::size_t length = options[0] == 1 ? 1 : options[1];
    if (options[0] != 1 && (length < 2 || length > options.size())) break;
    if (options[0] == kind) bodies.push_back(frames::slice(options, 2, length - 2));
    options = options.subspan(length);
  }
  return bodies;
}

std::optional<frames::Buffer> find_mptcp(frames::View options, unsigned subtype) {
  for (auto& body : find_options(options, frames::option::kind_mptcp)) {
    if (!body.empty() && body[0] >> 4 == subtype) return std::move(body);
  }
  return std::nullopt;
}

}  // namespace syngate::sim
