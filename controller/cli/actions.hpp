// What each command does. All return the exit code, or throw.
#pragma once

#include "daemon/request.hpp"

namespace syngate::cli {

int show_help(const daemon::Call& call);
/// `words` are the command line that gave `call`.
int run_daemon(const daemon::Call& call, const std::vector<std::string>& words);
int upgrade(const daemon::Call& call);
int check_file(const daemon::Call& call);
int run_doctor(const daemon::Call& call);
int show_stats(const daemon::Call& call);
int follow_trace(const daemon::Call& call);
int connect_streams(daemon::Call call);
int detach_all(const daemon::Call& call);
/// For the commands that send one request and print its result.
int ask_and_print(daemon::Call call);

}  // namespace syngate::cli
