// The copying that `syngate connect` does in the foreground.
#pragma once

namespace syngate::apps {

/// Copies `input` to a connected stream socket and the socket to `output`, passing on the end of
/// the input as a half-close. The two may be files, pipes or a terminal, and their flags stay as
/// they are. Returns when both directions have ended, or when the socket's peer has closed and all
/// that it sent is written. Throws sys::Error if `input` or `output` fails.
void pump(int input, int output, int socket);

}  // namespace syngate::apps
