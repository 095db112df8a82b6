// A session at work: its subflows, its signals, its timers and its end.
#include "mptcp/session.hpp"

#include <algorithm>

namespace syngate::mptcp {

using tcp::Counter;
using Rank = Subflow::Rank;

namespace {

// How long a server with no subflow left waits for a join.
constexpr Duration rejoin_wait = 15s;

}  // namespace

Subflow& Session::add_subflow(tcp::Tcb& tcb, Subflow::Stage stage, SubflowEnds ends) {
  return *subflows_.emplace_back(std::make_unique<Subflow>(*this, tcb, stage, ends));
}

Subflow& Session::subflow_of(const tcp::Tcb& tcb) const {
  return **std::ranges::find(subflows_, &tcb, [](const auto& subflow) { return &subflow->tcb(); });
}

// A client that moves leaves dead subflows behind, so a stale one gives way to a join.
bool Session::accepts_join(const Endpoint& local) const {
  const bool has_stale = std::ranges::any_of(subflows_, &Subflow::stale);
  return is_server() && manages_paths() && subflows_.size() < most_subflows + has_stale &&
         paths_.accepts_join(local);
}

// A server without the client's key refuses joins, and a DATA_ACK that it inferred does not show
// that it has the key.
bool Session::manages_paths() const {
  return stage_ == Stage::established && !aborted() && !streams_.complete() &&
         (!key_with_data_ || sender_.confirmed());
}

void Session::accept_join(tcp::Tcb& tcb, const wire::MpJoinSyn& option) {
  auto ends = paths_.ends_for(tcb.flow().local);
  ends.remote_id = option.address_id;
  ends.remote_backup = option.backup;
  add_subflow(tcb, Subflow::Stage::joining, ends)
      .set_nonces(static_cast<std::uint32_t>(host_.random()), option.nonce);
}

void Session::join(const Address& local, const Endpoint& remote, std::uint8_t remote_id) {
  tcp::Tcb* const tcb =
      subflows_.size() < most_subflows ? host_.open_subflow(local, remote) : nullptr;
  if (tcb == nullptr) return context_.count(Counter::mptcp_joins_refused);
  auto ends = paths_.ends_for(tcb->flow().local);
  ends.remote_id = remote_id;
  add_subflow(*tcb, Subflow::Stage::joining, ends)
      .set_nonces(static_cast<std::uint32_t>(host_.random()), 0);
}

void Session::on_joined(Subflow& subflow) {
  forbid_fallback();
  context_.count(Counter::mptcp_joins);
  if (subflows_.size() <= most_subflows) return;
  const auto stale = std::ranges::find_if(subflows_, &Subflow::stale);
  auto& surplus = stale != subflows_.end() ? **stale : subflow;
  surplus.reset(wire::ResetReason::no_resources, StreamError::exhausted);
}

bool Session::keeps(const tcp::Tcb& tcb) const {
  return is_server() && manages_paths() && signal_path() == nullptr &&
         subflow_of(tcb).closed_by_peer();
}

void Session::remove(const tcp::Tcb& tcb) {
  auto& gone = subflow_of(tcb);
  if (manages_paths() && gone.broken()) {
    paths_.on_broken(tcb.flow());
    // The last subflow's timeout is the connection's user timeout.
    if (signal_path() == nullptr && gone.closed_by_peer()) paths_.join_due_by(never - 1us);
  }
  if (subflows_.size() > 1 && !plain() && !aborted()) gone.rescue();
  std::erase_if(subflows_, [&](const auto& subflow) { return subflow.get() == &gone; });
  update_coupling();
  if (sender_.fin_sent()) data_fin_due_ = true;
}

bool Session::is_backup(const tcp::Tcb& tcb) const { return subflow_of(tcb).backup(); }

bool Session::has_subflow(const Address& local, const Endpoint& remote) const {
  return std::ranges::any_of(subflows_, [&](const auto& subflow) {
    const auto& tcb = subflow->tcb();
    return !tcb.closed() && tcb.flow().local.address == local && tcb.flow().remote == remote;
  });
}

void Session::check_addresses() {
  if (stage_ == Stage::established) paths_.check_addresses();
}

// The last subflows stay, as a TCP connection would: the address may come back.
void Session::drop_subflows_on(const Address& local) {
  const auto is_there = [&](const auto& subflow) {
    return subflow->tcb().flow().local.address == local;
  };
  if (std::ranges::all_of(subflows_, is_there)) return;
  for (const auto& subflow : subflows_) {
    if (is_there(subflow)) subflow->reset(wire::ResetReason::unspecified, StreamError::unreachable);
  }
}

std::optional<wire::Dsn> Session::data_ack() {
  if (!receiver_.anchored()) return std::nullopt;
  peer_may_be_established_ |= is_server();
  return receiver_.data_ack();
}

void Session::on_data_ack(wire::Dsn ack, std::int64_t window) {
  const auto& out = streams_.out;
  const auto before = out.acked() + out.delivered();
  if (!sender_.on_data_ack(ack, window)) return context_.count(Counter::mptcp_bad_option);
  resend_guard_.on_data_ack(out.acked());
  awaits_dss_ = false;
  peer_may_be_established_ = true;
  // A slow reader may leave data without a DATA_ACK for long, but not the DATA_FIN alone.
  if (before < out.end()) unanswered_since_ = never;
  const bool confirms_key = stage_ == Stage::offering;
  if (confirms_key) establish();
  if (confirms_key || out.acked() + out.delivered() > before) {
    retry_at_ = never;
    retries_ = 0;
  }
}

void Session::on_add_address(const wire::AddAddress& option) {
  if (!remote_key_) return context_.count(Counter::mptcp_bad_option);
  if (!option.hmac) return paths_.on_echo(option);
  if (*option.hmac != address_hmac(*remote_key_, local_key_, option)) {
    return context_.count(Counter::mptcp_bad_hmac);
  }
  if (stage_ == Stage::offering) {  // Only a server that has our key can sign.
    establish();
    awaits_dss_ = true;
    subflows_.front()->tcb().probe();
  }
  peer_may_be_established_ = true;
  context_.count(Counter::mptcp_addresses_received);
  paths_.on_announcement(option);
}

void Session::on_remove_address(std::uint8_t id) {
  context_.count(Counter::mptcp_addresses_removed);
  paths_.on_removal(id);
  if (subflows_.size() == 1) return;
  for (const auto& subflow : subflows_) {
    if (subflow->ends().remote_id == id) subflow->verify();
  }
}

void Session::on_fastclose(std::uint64_t key) {
  if (key != local_key_.value) return context_.count(Counter::mptcp_bad_key);
  context_.count(Counter::mptcp_fastclose_received);
  error_ = StreamError::reset;
  for (const auto& subflow : subflows_) subflow->reset(wire::ResetReason::unspecified, error_);
}

void Session::abort(StreamError error) {
  if (!aborted()) error_ = error;
  for (const auto& subflow : subflows_) subflow->tcb().abort(error);
}

// A FIN ends only its subflow (3.3.3). After the peer's DATA_FIN, the last one still carries ours.
void Session::on_subflow_fin(Subflow& subflow) {
  const bool others = std::ranges::any_of(subflows_, [&](const auto& other) {
    return other.get() != &subflow && other->rank() < Rank::stale;
  });
  if (others || !streams_.in.ended()) subflow.retire();
}

void Session::free_acknowledged() {
  Offset needed = streams_.out.end();
  for (const auto& subflow : subflows_) needed = std::min(needed, subflow->still_needed());
  streams_.out.acknowledge(0, needed);
}

bool Session::flush() {
  if (subflows_.empty()) return true;
  const bool active = !plain() && !aborted();
  if (active) prepare_subflows();
  bool done = true;
  for (const auto& subflow : subflows_) done &= subflow->tcb().flush();
  if (active && stage_ != Stage::waiting) {
    done &= !relieve_slow_subflows();
    done &= send_data_fin();
    if (Subflow* const via = manages_paths() ? signal_path() : nullptr) {
      const auto count = subflows_.size();
      done &= paths_.flush(*via) && subflows_.size() == count;
    }
    arm_retry();
  }
  await_join();
  return done;
}

void Session::await_join() {
  const auto is_kept = [this](const auto& subflow) { return keeps(subflow->tcb()); };
  const bool wants_join = std::ranges::any_of(subflows_, is_kept);
  rejoin_until_ = wants_join ? std::min(rejoin_until_, context_.now + rejoin_wait) : never;
}

Instant Session::give_up_at() const {
  if (unanswered_since_ == never || subflows_.empty()) return never;
  return unanswered_since_ + subflows_.front()->tcb().user_timeout();
}

void Session::on_time() {
  if (aborted()) return;
  for (const auto& subflow : subflows_) subflow->on_time();
  if (give_up_at() <= context_.now) return abort(StreamError::timed_out);
  if (rejoin_until_ <= context_.now && signal_path() == nullptr) return abort(StreamError::reset);
  if (retry_at_ <= context_.now && !subflows_.empty()) retry();
}

Instant Session::deadline() const {
  if (aborted()) return never;
  Instant first = std::min({retry_at_, give_up_at(), rejoin_until_});
  for (const auto& subflow : subflows_) first = std::min(first, subflow->deadline());
  return manages_paths() && signal_path() != nullptr ? std::min(first, paths_.deadline()) : first;
}

}  // namespace syngate::mptcp
