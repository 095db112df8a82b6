// The exception for failures at set-up and in the control plane.
#pragma once

#include <cerrno>
#include <stdexcept>
#include <string>
#include <string_view>

namespace syngate::sys {

/// Reads "cannot ACTION: CAUSE. REMEDY", as in
/// `Error("open /run/x", errno, "Run as root.")`.
class Error : public std::runtime_error {
 public:
  /// `code` is an errno value of either sign.
  Error(std::string_view action, int code, std::string_view remedy = {});
  Error(std::string_view action, std::string_view cause, std::string_view remedy = {});
  /// A whole message.
  explicit Error(const std::string& message) : runtime_error(message) {}

  /// The positive errno value, or 0.
  [[nodiscard]] int code() const { return code_; }

 private:
  int code_ = 0;
};

/// The kernel refuses a program, and will do so at the next start too.
class Unsupported : public Error {
 public:
  using Error::Error;
};

/// The text of an errno value of either sign.
std::string errno_text(int code);

/// Returns a system call's result, or throws with errno if it is negative.
template <typename Result>
Result check(Result result, std::string_view action, std::string_view remedy = {}) {
  if (result < 0) throw Error(action, errno, remedy);
  return result;
}

}  // namespace syngate::sys
