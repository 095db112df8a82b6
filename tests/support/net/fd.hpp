// An owned descriptor, and the check for system calls in the test bed.
#pragma once

#include <unistd.h>

#include <cerrno>
#include <string>
#include <system_error>
#include <utility>

namespace syngate::net {

/// Returns a system call's result, or throws std::system_error when it is negative.
template <typename Result>
Result checked(Result result, const std::string& operation) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), operation);
  return result;
}

class Fd {
 public:
  Fd() = default;
  explicit Fd(int fd) : fd_(fd) {}
  Fd(Fd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Fd& operator=(Fd other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Fd() {
    if (fd_ >= 0) ::close(fd_);
  }

  [[nodiscard]] int get() const { return fd_; }

 private:
  int fd_ = -1;
};

}  // namespace syngate::net
