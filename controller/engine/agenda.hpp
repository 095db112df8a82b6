// Which connections have work: now, at a time, or when the network or the free memory changes.
//
//   idle or waiting -- wake() --> ready -- take_ready() --> running -- finish_turn() --> idle,
//                                                                               waiting or ready
#pragma once

#include <boost/intrusive/list.hpp>

#include "wire/timer_queue.hpp"

namespace syngate::engine {

template <typename Tag>
using ListHook =
    boost::intrusive::list_base_hook<boost::intrusive::tag<Tag>,
                                     boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
template <typename Item, typename Tag>
using List = boost::intrusive::list<Item, boost::intrusive::base_hook<ListHook<Tag>>,
                                    boost::intrusive::constant_time_size<false>>;

/// What must happen before a connection's next turn can do more.
enum class Wait : std::uint8_t { event, turn, network, memory };

class Agenda {
 public:
  /// A base of Connection.
  class Entry : public ListHook<Agenda> {
    friend Agenda;
    enum class State : std::uint8_t { idle, waiting, ready, running };

    void leave_queue() { unlink(); }

    Instant timer_at_ = never;
    std::size_t timer_slot_ = 0;
    State state_ = State::idle;
  };

  /// Does nothing during the entry's own turn, so what its handler does needs no second turn.
  void wake(Entry& entry) {
    if (entry.state_ >= State::ready) return;
    entry.state_ = State::ready;
    entry.leave_queue();
    ready_.push_back(entry);
  }
  void on_network_change() {
    while (!waiting_for_network_.empty()) wake(waiting_for_network_.front());
  }
  /// Must come before the entry is destroyed.
  void remove(Entry& entry) { timers_.cancel(entry); }

  [[nodiscard]] bool has_ready() const { return !ready_.empty(); }
  /// Whether a connection waits for memory, and the pool now uses less than when one last asked.
  [[nodiscard]] bool memory_returned(std::size_t used_bytes) const {
    return !waiting_for_memory_.empty() && used_bytes < starved_at_bytes_;
  }
  /// The entry whose turn it is, or null. Those that wait for memory come last.
  Entry* take_ready(std::size_t used_bytes) {
    if (ready_.empty() && memory_returned(used_bytes)) wake(waiting_for_memory_.front());
    if (ready_.empty()) return nullptr;
    Entry& entry = ready_.front();
    entry.leave_queue();
    transition(entry.state_, {State::ready}, State::running);
    return &entry;
  }
  void finish_turn(Entry& entry, Wait wait, std::size_t used_bytes) {
    const bool waits = wait == Wait::network || wait == Wait::memory;
    transition(entry.state_, {State::running}, waits ? State::waiting : State::idle);
    if (wait == Wait::turn) wake(entry);
    if (wait == Wait::network) waiting_for_network_.push_back(entry);
    if (wait != Wait::memory) return;
    waiting_for_memory_.push_back(entry);
    starved_at_bytes_ = used_bytes;
  }

  /// Nearly every ACK moves a deadline later, so the timer stays where it is and is set anew when
  /// it fires. It may thus fire early, but never late. A connection that falls idle cancels its
  /// timer at once, while it is still in the cache.
  void set_timer(Entry& entry, Instant at) {
    if (at >= entry.timer_at_ && at != never) return;
    entry.timer_at_ = at;
    at == never ? timers_.cancel(entry) : timers_.set(entry, at);
  }
  [[nodiscard]] Instant next_timer() const { return timers_.deadline(); }
  /// Null if no timer is due.
  Entry* take_timer(Instant now) {
    Entry* const entry = timers_.take_due(now);
    if (entry != nullptr) entry->timer_at_ = never;
    return entry;
  }
  void shrink() { timers_.shrink(); }

 private:
  using State = Entry::State;
  struct SlotOf {
    std::size_t& operator()(Entry& entry) const { return entry.timer_slot_; }
  };

  List<Entry, Agenda> ready_;
  List<Entry, Agenda> waiting_for_network_;
  List<Entry, Agenda> waiting_for_memory_;
  TimerQueue<Entry, SlotOf> timers_;
  std::size_t starved_at_bytes_ = 0;
};

}  // namespace syngate::engine
