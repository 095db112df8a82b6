#include "cli/pcap.hpp"

#include <fcntl.h>
#include <unistd.h>

#include "syngate/abi/trace.h"
#include "sys/error.hpp"

namespace syngate::cli {
namespace {

// Both are in the host's byte order, which a reader tells from `magic`.
struct PcapFileHeader {
  std::uint32_t magic = 0xa1b2c3d4;
  std::uint16_t major_version = 2;
  std::uint16_t minor_version = 4;
  std::uint64_t reserved = 0;
  std::uint32_t snapshot_length = SG_TRACE_BYTES;
  std::uint32_t link_type = 1;  // Ethernet
};

struct PcapRecordHeader {
  std::uint32_t seconds;
  std::uint32_t microseconds;
  std::uint32_t captured_length;
  std::uint32_t length;
};

template <class Header>
std::string bytes_of(const Header& header) {
  return {reinterpret_cast<const char*>(&header), sizeof header};
}

int open_capture(const std::string& path) {
  return sys::check(
      path == "-" ? ::dup(STDOUT_FILENO) : ::open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC, 0600),
      "write " + path);
}

}  // namespace

PcapWriter::PcapWriter(const std::string& path)
    : path_(path), file_(::fdopen(open_capture(path), "w"), std::fclose) {
  put(bytes_of(PcapFileHeader{}));
}

void PcapWriter::add(std::chrono::microseconds unix_time, std::string_view frame,
                     std::uint32_t length) {
  const PcapRecordHeader header{static_cast<std::uint32_t>(unix_time.count() / 1'000'000),
                                static_cast<std::uint32_t>(unix_time.count() % 1'000'000),
                                static_cast<std::uint32_t>(frame.size()), length};
  put(bytes_of(header).append(frame));
}

void PcapWriter::put(std::string_view bytes) {
  if (!file_ || std::fwrite(bytes.data(), bytes.size(), 1, file_.get()) != 1 ||
      std::fflush(file_.get()) != 0) {
    throw sys::Error("write " + path_, errno);
  }
}

}  // namespace syngate::cli
