// The daemon as a process: its lock, signals, limits and service manager.
#pragma once

#include <string>
#include <string_view>

#include "sys/fd.hpp"

namespace syngate::daemon {

/// Makes the folder and takes it for one `role`, such as "run_dir". It is held for as long as the
/// descriptor is open, so it never outlives a killed daemon.
sys::Fd lock_folder(const std::string& folder, const std::string& role);

/// Blocks SIGHUP, SIGINT and SIGTERM in this thread and in later ones, and ignores SIGPIPE.
/// The three are then read from the descriptor.
sys::Fd catch_signals();
/// The next one that waits, or 0.
int take_signal(const sys::Fd& signals);

/// Every relayed connection takes a descriptor.
void raise_descriptor_limit();

/// Tells systemd, if it asked through NOTIFY_SOCKET, a state such as "READY=1".
void notify_manager(std::string_view state);

}  // namespace syngate::daemon
