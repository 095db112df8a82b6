// Checked access to a BPF map's entries.
#pragma once

#include <bpf/bpf.h>

#include <string_view>

#include "sys/error.hpp"

namespace syngate::kernel {

template <typename Key, typename Value>
void put_entry(int map, const Key& key, const Value& value, std::string_view action) {
  sys::check(bpf_map_update_elem(map, &key, &value, BPF_ANY), action);
}

}  // namespace syngate::kernel
