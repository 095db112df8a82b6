#include "sys/file.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <array>
#include <cstdio>

#include "sys/error.hpp"
#include "sys/fd.hpp"

namespace syngate::sys {
namespace {

bool write_whole(int file, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t count = ::write(file, bytes.data(), bytes.size());
    if (count < 0 && errno != EINTR) return false;
    if (count > 0) bytes.remove_prefix(static_cast<std::size_t>(count));
  }
  return true;
}

}  // namespace

std::optional<std::string> read_file(const std::string& path, std::size_t most) {
  const std::string action = "read " + path;
  // Opening a named pipe that has no writer must not wait for one.
  const Fd file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY));
  if (!file && errno == ENOENT) return std::nullopt;
  if (!file) throw Error(action, errno);
  check(::fcntl(file.get(), F_SETFL, 0), action);
  std::string bytes;
  for (std::array<char, 16384> block{};;) {
    const ssize_t count = ::read(file.get(), block.data(), block.size());
    if (count < 0 && errno == EINTR) continue;
    if (check(count, action) == 0) return bytes;
    bytes.append(block.data(), static_cast<std::size_t>(count));
    if (bytes.size() > most) throw Error(action, EFBIG);
  }
}

void write_file(const std::string& path, std::string_view bytes) {
  const std::string draft = path + ".new";
  ::unlink(draft.c_str());  // A crash may have left one.
  const Fd file(::open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file || !write_whole(file.get(), bytes) || ::fsync(file.get()) != 0 ||
      std::rename(draft.c_str(), path.c_str()) != 0) {
    const int cause = errno;
    ::unlink(draft.c_str());
    throw Error("write " + path, cause, "The file is as it was.");
  }
  const std::string folder = path.substr(0, path.rfind('/') + 1) + ".";
  const Fd parent(::open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (parent) ::fsync(parent.get());  // The rename is done, so a failure here changes no outcome.
}

void make_directory(const std::string& path) {
  for (std::size_t end = 0; end != std::string::npos;) {
    end = path.find('/', end + 1);
    const bool last = path.find_first_not_of('/', end) == std::string::npos;
    const std::string folder = path.substr(0, end);
    if (::mkdir(folder.c_str(), last ? 0700 : 0755) != 0 && errno != EEXIST) {
      throw Error("make the folder " + folder, errno);
    }
  }
}

}  // namespace syngate::sys
