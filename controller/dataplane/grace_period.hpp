// Orders two changes of the shared tables for BPF programs, which have no memory barrier.
//
// On arm64 a program's later load may overtake an earlier one, unless its address depends on that
// one's value. Most tables are reached by such a dependency: a key bank, a service or a trie node
// by its index. The writer of any other pair of words waits between them.
#pragma once

namespace syngate::dataplane {

/// Returns once every frame that was in a program has left it, which takes some milliseconds.
void await_grace_period();

}  // namespace syngate::dataplane
