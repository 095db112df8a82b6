#include "syngate/stream.hpp"

namespace syngate {

std::string_view to_string(StreamError error) {
  switch (error) {
    case StreamError::none: return "no error";
    case StreamError::refused: return "connection refused";
    case StreamError::unreachable: return "host unreachable";
    case StreamError::reset: return "connection reset by peer";
    case StreamError::timed_out: return "connection timed out";
    case StreamError::protocol: return "protocol error";
    case StreamError::exhausted: return "out of connections, ports or memory";
    case StreamError::aborted: return "connection aborted";
  }
  return "unknown error";
}

}  // namespace syngate
