// JSON whose fields keep the order in which they were written.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

namespace syngate::daemon {

using Json = nlohmann::ordered_json;

/// One line with its end. Bytes that are not UTF-8 become U+FFFD.
std::string to_line(const Json& value);

}  // namespace syngate::daemon
