// Small files, read whole and replaced whole.
#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

namespace syngate::sys {

/// None if there is no such file. Throws Error, with EFBIG if it has more than `most` bytes.
std::optional<std::string> read_file(const std::string& path, std::size_t most);

/// Replaces the file with one of mode 0600. After a crash or a thrown Error, such as for a full
/// disk, the path holds either the old bytes or the new.
void write_file(const std::string& path, std::string_view bytes);

/// Makes the folder with mode 0700, and its parents, where they are missing.
void make_directory(const std::string& path);

}  // namespace syngate::sys
