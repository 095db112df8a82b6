// Frames in the classic pcap format, which tcpdump and Wireshark read.
#pragma once

#include <chrono>
#include <cstdint>
#include <cstdio>
#include <memory>
#include <string>
#include <string_view>

namespace syngate::cli {

class PcapWriter {
 public:
  /// "-" is the standard output. A new file has mode 0600. Throws sys::Error, as does add().
  explicit PcapWriter(const std::string& path);

  /// The file is whole after each call. `length` is the frame's on the wire.
  void add(std::chrono::microseconds unix_time, std::string_view frame, std::uint32_t length);

 private:
  void put(std::string_view bytes);

  std::string path_;
  std::unique_ptr<std::FILE, int (*)(std::FILE*)> file_;
};

}  // namespace syngate::cli
