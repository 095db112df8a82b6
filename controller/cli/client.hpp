// One exchange with the daemon, over its control socket.
#pragma once

#include <optional>
#include <string>

#include "daemon/control_socket.hpp"
#include "daemon/json.hpp"
#include "daemon/request.hpp"
#include "sys/fd.hpp"

namespace syngate::cli {

class Exchange {
 public:
  /// None if no daemon listens in `run_dir`. Throws sys::Error for any other failure.
  static std::optional<Exchange> try_open(const std::string& run_dir,
                                          const std::string& name = daemon::control_socket);
  static Exchange open(const std::string& run_dir);

  /// `descriptor` travels with the request.
  void send(const daemon::Call& call, int descriptor = -1);
  /// The next result, or none once the daemon has closed. A refusal is thrown: config::Error for
  /// wrong usage, otherwise sys::Error.
  std::optional<daemon::Json> next();
  /// A result that must come.
  daemon::Json result();
  /// Lifts the time limit on results, for those that come when something happens.
  void wait_forever();

 private:
  explicit Exchange(sys::Fd socket) : socket_(std::move(socket)) {}

  sys::Fd socket_;
  std::string input_;
};

/// Sends a call and returns its one result.
daemon::Json ask(const std::string& run_dir, const daemon::Call& call);

}  // namespace syngate::cli
