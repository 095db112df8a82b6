// A session at work: its subflows, the scheduler, retransmission at the data level, and its end.
#include "mptcp/session.hpp"

#include <algorithm>

namespace syngate::mptcp {

using tcp::Counter;
using Rank = Subflow::Rank;

namespace {

// How often a client repeats its key to a server that has shown no sign of it.
constexpr std::uint8_t key_retries = 3;
constexpr std::int64_t largest_retry = 65536;

}  // namespace

Subflow& Session::add_subflow(tcp::Tcb& tcb, Subflow::Stage stage, SubflowEnds ends) {
  return *subflows_.emplace_back(std::make_unique<Subflow>(*this, tcb, stage, ends));
}

bool Session::accepts_join(const Endpoint& local) const {
  return is_server() && stage_ == Stage::established && !aborted() && !complete() &&
         subflows_.size() < most_subflows && paths_.accepts_join(local);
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

void Session::on_joined() {
  forbid_fallback();
  context_.count(Counter::mptcp_joins);
}

// A subflow that carries the data alone keeps the connection's own algorithm.
void Session::update_coupling() {
  coupled_.clear();
  const auto best = best_rank();
  const auto carries = [best](const auto& subflow) { return subflow->rank() == best; };
  const bool several = std::ranges::count_if(subflows_, carries) > 1;
  for (const auto& subflow : subflows_) {
    if (carries(subflow)) coupled_.add(subflow->tcb().sender());
    subflow->tcb().couple(several && carries(subflow) ? &coupled_ : nullptr);
  }
}

void Session::remove(const tcp::Tcb& tcb) {
  std::erase_if(subflows_, [&](const auto& subflow) {
    if (&subflow->tcb() != &tcb) return false;
    if (subflows_.size() > 1 && !plain() && !aborted()) subflow->rescue();
    return true;
  });
  if (!subflows_.empty()) update_coupling();
  if (sender_.fin_sent()) data_fin_due_ = true;
}

bool Session::is_backup(const tcp::Tcb& tcb) const {
  return std::ranges::any_of(
      subflows_, [&](const auto& subflow) { return &subflow->tcb() == &tcb && subflow->backup(); });
}

bool Session::has_subflow(const Address& local, const Endpoint& remote) const {
  return std::ranges::any_of(subflows_, [&](const auto& subflow) {
    return subflow->tcb().flow().local.address == local && subflow->tcb().flow().remote == remote;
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
  peer_may_be_established_ = true;
  unanswered_since_ = never;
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
  if (stage_ == Stage::offering) establish();  // Only a server that has our key can sign.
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

Rank Session::best_rank() const {
  Rank best = Rank::unusable;
  for (const auto& subflow : subflows_) best = std::min(best, subflow->rank());
  return best;
}

bool Session::schedules(const Subflow& subflow) const {
  if (stage_ == Stage::waiting && !(is_server() && early_reply_)) return false;
  return subflow.rank() != Rank::unusable && subflow.rank() == best_rank();
}

Subflow* Session::signal_path() const {
  Subflow* best = nullptr;
  for (const auto& subflow : subflows_) {
    if (subflow->open() && (best == nullptr || subflow->rank() < best->rank()))
      best = subflow.get();
  }
  return best;
}

void Session::prepare_subflows() {
  if (complete()) {
    for (const auto& subflow : subflows_) {
      if (subflow->open() && subflow->rank() != Rank::stale) {
        subflow->retire();
      } else {
        subflow->reset(wire::ResetReason::unspecified, StreamError::aborted);
      }
    }
  }
  if (subflows_.size() > 1) {
    const bool has_healthy = best_rank() < Rank::stale;
    for (const auto& subflow : subflows_) {
      if (subflow->tcb().closed() || (has_healthy && subflow->stale())) subflow->rescue();
    }
    update_coupling();
    std::ranges::sort(subflows_, {},
                      [](const auto& subflow) { return subflow->tcb().sender().rtt().smoothed(); });
  }
}

void Session::free_acknowledged() {
  Offset needed = streams_.out.end();
  for (const auto& subflow : subflows_) needed = std::min(needed, subflow->still_needed());
  streams_.out.acknowledge(0, needed);
}

bool Session::flush() {
  const bool active = !plain() && !aborted();
  if (active) prepare_subflows();
  bool done = true;
  for (const auto& subflow : subflows_) done &= subflow->tcb().flush();
  if (!active || stage_ == Stage::waiting) return done;

  done &= send_data_fin();
  if (Subflow* const via = signal_path();
      via != nullptr && stage_ == Stage::established && !complete()) {
    const auto count = subflows_.size();
    done &= paths_.flush(*via) && subflows_.size() == count;
  }
  arm_retry();
  return done;
}

// It travels alone, so that it follows the key (draft, 3.1.4) and leaves ACKs room for SACK.
bool Session::send_data_fin() {
  if (!sender_.fin_ready() || (sender_.fin_sent() && !data_fin_due_)) return true;
  Subflow* const best = signal_path();
  if (best == nullptr) return true;
  for (const auto& subflow : subflows_) {
    const bool chosen = subflow.get() == best || (data_fin_due_ && subflow->open());
    if (chosen && !subflow->send_data_fin()) return false;
  }
  sender_.note_fin_sent();
  data_fin_due_ = false;
  return true;
}

void Session::arm_retry() {
  const auto& out = streams_.out;
  const bool waits = out.acked() < out.sent() || (sender_.fin_sent() && !out.delivered()) ||
                     (key_goes_on_acks() && retries_ < key_retries);
  if (!waits) {
    retry_at_ = unanswered_since_ = never;
    return;
  }
  if (retry_at_ != never) return;
  Duration wait = 200ms;
  for (const auto& subflow : subflows_) {
    if (subflow->rank() < Rank::stale || subflows_.size() == 1) {
      wait = std::max(wait, subflow->tcb().sender().rtt().timeout());
    }
  }
  retry_at_ = context_.now + std::min<Duration>(wait * (1 << retries_), 60s);
  if (sender_.fin_sent()) unanswered_since_ = std::min(unanswered_since_, context_.now);
}

void Session::retry() {
  retry_at_ = never;
  retries_ += retries_ < 9;
  data_fin_due_ = sender_.fin_sent();
  const auto& out = streams_.out;
  if (stage_ == Stage::offering) {
    if (!key_goes_on_acks()) return;
    // A server that has fallen back never acknowledges a DATA_FIN, but it will a FIN.
    if (retries_ > key_retries) {
      fall_back();
    } else {
      subflows_.front()->tcb().ack_soon();
    }
    return;
  }
  // Data that a subflow delivered but that got no DATA_ACK was dropped above TCP (3.3.6).
  const bool idle = std::ranges::all_of(subflows_, [](const auto& subflow) {
    return subflow->rank() >= Rank::stale || subflow->tcb().sender().board().empty();
  });
  if (idle && best_rank() < Rank::stale &&
      sender_.reinject({out.acked(), std::min(out.sent(), out.acked() + largest_retry)})) {
    context_.count(Counter::mptcp_reinjections);
  }
}

Instant Session::give_up_at() const {
  if (unanswered_since_ == never || subflows_.empty()) return never;
  return unanswered_since_ + subflows_.front()->tcb().user_timeout();
}

void Session::on_time() {
  if (plain() || aborted()) return;
  for (const auto& subflow : subflows_) subflow->on_time();
  if (give_up_at() <= context_.now) return abort(StreamError::timed_out);
  if (retry_at_ <= context_.now && !subflows_.empty()) retry();
}

Instant Session::deadline() const {
  if (plain() || aborted()) return never;
  Instant first = std::min(retry_at_, give_up_at());
  for (const auto& subflow : subflows_) first = std::min(first, subflow->deadline());
  const bool signals = stage_ == Stage::established && !complete() && signal_path() != nullptr;
  return signals ? std::min(first, paths_.deadline()) : first;
}

}  // namespace syngate::mptcp
