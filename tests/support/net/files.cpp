#include "net/files.hpp"

#include <fcntl.h>
#include <ftw.h>

#include <array>
#include <cstdio>
#include <cstdlib>

#include "sys/error.hpp"
#include "sys/fd.hpp"

namespace syngate::net {

std::string read_file(const std::string& path) {
  const sys::Fd file(sys::check(::open(path.c_str(), O_RDONLY | O_CLOEXEC), "open " + path));
  std::string content;
  std::array<char, 16384> block;
  while (const auto count =
             sys::check(::read(file.get(), block.data(), block.size()), "read " + path)) {
    content.append(block.data(), static_cast<std::size_t>(count));
  }
  return content;
}

void write_file(const std::string& path, std::string_view content) {
  const sys::Fd file(sys::check(
      ::open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600), "create " + path));
  while (!content.empty()) {
    content.remove_prefix(static_cast<std::size_t>(
        sys::check(::write(file.get(), content.data(), content.size()), "write " + path)));
  }
}

TempDir::TempDir() : path_("/tmp/syngate-XXXXXX") {
  if (::mkdtemp(path_.data()) == nullptr) throw sys::Error("create " + path_, errno);
}

TempDir::~TempDir() {
  const auto remove = [](const char* path, const struct stat*, int, FTW*) {
    static_cast<void>(std::remove(path));
    return 0;
  };
  ::nftw(path_.c_str(), remove, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

}  // namespace syngate::net
