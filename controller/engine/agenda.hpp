// Which connections have work: now, at a time, or when the network or the memory changes.
#pragma once

#include "engine/connection.hpp"

namespace syngate::engine {

template <Connection::ListHook Connection::* Hook>
using ConnectionList =
    boost::intrusive::list<Connection,
                           boost::intrusive::member_hook<Connection, Connection::ListHook, Hook>,
                           boost::intrusive::constant_time_size<false>>;

class Agenda {
 public:
  using Queue = ConnectionList<&Connection::queue_hook>;

  void wake(Connection& connection) {
    if (std::exchange(connection.is_ready, true)) return;
    connection.queue_hook.unlink();
    ready.push_back(connection);
  }
  void wake_all(Queue& queue) {
    while (!queue.empty()) wake(queue.front());
  }

  /// A deadline that moves later is left where it is and looked at then, since nearly every
  /// acknowledgment moves one. So a timer may fire early, but never late. A connection that falls
  /// idle leaves at once, while it is still in the cache.
  void set_timer(Connection& connection, Instant at) {
    if (at >= connection.timer_at && at != never) return;
    connection.timer_hook.unlink();
    connection.timer_at = at;
    if (at != never) timers_.insert(connection);
  }
  [[nodiscard]] Instant next_timer() const {
    return timers_.empty() ? never : timers_.begin()->timer_at;
  }
  /// Null if no timer is due.
  Connection* take_timer(Instant now) {
    if (next_timer() > now) return nullptr;
    auto& connection = *timers_.begin();
    connection.timer_hook.unlink();
    connection.timer_at = never;
    return &connection;
  }

  Queue ready;
  Queue waiting_for_network;
  Queue waiting_for_memory;

 private:
  struct TimeOf {
    using type = Instant;
    Instant operator()(const Connection& connection) const { return connection.timer_at; }
  };

  boost::intrusive::multiset<
      Connection,
      boost::intrusive::member_hook<Connection, Connection::TimerHook, &Connection::timer_hook>,
      boost::intrusive::key_of_value<TimeOf>, boost::intrusive::constant_time_size<false>>
      timers_;
};

}  // namespace syngate::engine
