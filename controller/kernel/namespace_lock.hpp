// The settings that kernel services need belong to the network namespace, so only one daemon in it
// may have such services.
#pragma once

#include "sys/fd.hpp"

namespace syngate::kernel {

/// Holds until the descriptor is closed or the process ends. Throws sys::Error if another daemon
/// holds it.
sys::Fd lock_namespace();

}  // namespace syngate::kernel
