#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include "cli/actions.hpp"
#include "cli/arguments.hpp"
#include "cli/output.hpp"
#include "daemon/version.hpp"
#include "sys/error.hpp"

namespace {

using namespace syngate;

int dispatch(const std::vector<std::string>& words) {
  const daemon::Call call = cli::parse_arguments(words);
  const std::string& command = call.command;
  if (command == "version") {
    cli::print(fmt::format("syngate {}\n", daemon::version));
    return 0;
  }
  if (command == "help") return cli::show_help(call);
  if (command == "run") return cli::run_daemon(call, words);
  if (command == "upgrade") return cli::upgrade(call);
  if (command == "check") return cli::check_file(call);
  if (command == "doctor") return cli::run_doctor(call);
  if (command == "stats") return cli::show_stats(call);
  if (command == "trace") return cli::follow_trace(call);
  if (command == "connect") return cli::connect_streams(call);
  if (command == "detach") return cli::detach_all(call);
  return cli::ask_and_print(call);
}

/// Otherwise a socket could get the number of a closed stream, and the log with it.
void fill_standard_streams() {
  for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; ++fd) {
    if (::fcntl(fd, F_GETFD) < 0) ::open("/dev/null", O_RDWR);
  }
}

}  // namespace

int main(int argc, char** argv) {
  fill_standard_streams();
  try {
    return dispatch({argv + 1, argv + argc});
  } catch (const config::Error& error) {
    cli::print_note(error.what());
    return 2;
  } catch (const std::exception& error) {
    cli::print_note(fmt::format("error: {}", error.what()));
    return dynamic_cast<const sys::Unsupported*>(&error) != nullptr ? 3 : 1;
  }
}
