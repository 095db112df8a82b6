// Random conversations over random bad networks. A seed fixes everything.
//
// SYNGATE_SEEDS=FIRST[-LAST] replaces the seeds of the tests chosen with --gtest_filter.

#include <cstdlib>

#include "sim/fixture.hpp"
#include "sim/pair.hpp"

namespace syngate::sim {
namespace {

struct Features {
  bool fastopen = false;
  bool mptcp = false;
  bool uto = false;
  bool second_path = false;
  bool cut = false;
  bool small_buffers = false;
};

using Totals = std::array<std::uint64_t, tcp::counter_list.size()>;

Impairments random_impairments(Random& random) {
  return {.delay = random.pick<Duration>({50us, 1ms, 10ms, 40ms, 150ms}),
          .loss = random.pick({0.0, 0.01, 0.03, 0.1}),
          .duplication = random.pick({0.0, 0.0, 0.02, 0.1}),
          .corruption = random.pick({0.0, 0.0, 0.02}),
          .reordering = random.pick({0.0, 0.0, 0.05, 0.3}),
          .reorder_delay = random.pick<Duration>({1ms, 20ms, 400ms}),
          .bits_per_second = random.pick<std::uint64_t>({0, 0, 2'000'000, 50'000'000}),
          .queue = random.pick<Duration>({20ms, 200ms})};
}

std::size_t random_length(Random& random) {
  return random.between(0, random.pick<std::size_t>({0, 3, 1400, 20'000, 150'000}));
}

class Scenario {
 public:
  Scenario(std::uint64_t seed, const Features& features)
      : random_(seed),
        features_(features),
        config_(random_config()),
        pair_(seed, config_),
        network_(static_cast<unsigned>(random_.between(0, network_count - 1))),
        first_path_(pair_.add_path(network_, random_impairments(random_))) {
    pair_.client.network.link_mtu = random_.pick<std::uint16_t>({1280, 1500, 1500, 9000});
    pair_.server.network.link_mtu = random_.pick<std::uint16_t>({1280, 1500, 1500, 9000});
    pair_.server.gate.stateless = random_.chance(0.5);
    if (features.fastopen && pair_.server.gate.stateless) {
      // A Fast Open SYN that its own retransmission overtakes then ends in a reset
      // (docs/internals/tcp.md).
      Duration& delay = first_path_.forth.impairments.reorder_delay;
      delay = std::min<Duration>(delay, 100ms);
    }
    choose_options(listen_);
    choose_options(connect_);
    listen_.fastopen_early_reply = random_.chance(0.7);
    listen_.fastopen_timeout = 10min;
    listen_.mptcp.early_reply = random_.chance(0.5);
    connect_.ecn = random_.chance(0.5);
    connect_.connect_timeout = 10min;
    if (features.second_path) add_second_path();
    pair_.client.rings.tso = random_.chance(0.5);
    pair_.server.rings.tso = random_.chance(0.5);
    pair_.listen(listen_);
  }

  std::string run() {
    // The second round has the first one's Fast Open cookie.
    for (int round = 0; round < (features_.fastopen ? 2 : 1); ++round) {
      pair_.client.cookies.blocks.clear();
      const auto count = features_.cut ? 1 : random_.between(1, 3);
      for (std::uint64_t i = 0; i < count; ++i) converse();
      if (std::string faults = pair_.finish(6h); !faults.empty()) return faults;
    }
    return pair_.wind_up();
  }

  void add_counts(Totals& totals) const {
    for (std::size_t i = 0; i < totals.size(); ++i) {
      totals[i] += pair_.client.count(static_cast<tcp::Counter>(i));
      totals[i] += pair_.server.count(static_cast<tcp::Counter>(i));
    }
  }
  [[nodiscard]] std::uint64_t fingerprint() const { return pair_.world.fingerprint(); }

 private:
  Pair::Config random_config() {
    Pair::Config config{random_.pick<engine::WorkerId>({1, 1, 2, 4})};
    if (features_.small_buffers) {
      config.limits.connection_buffer = random_.pick<std::size_t>({8192, 16'384, 65'536});
    }
    return config;
  }

  void choose_options(StreamOptions& options) {
    options.fastopen = features_.fastopen;
    options.mptcp.enabled = features_.mptcp;
    options.mptcp.checksum = random_.chance(0.3);
    options.congestion = random_.pick({Congestion::cubic, Congestion::newreno, Congestion::bbr});
    if (features_.uto) options.uto = UtoPolicy{random_.pick({600s, 1800s, 40'000s}), 100s, 20h};
  }

  void add_second_path() {
    const unsigned other =
        (network_ + static_cast<unsigned>(random_.between(1, 3))) % network_count;
    pair_.add_path(other, random_impairments(random_));
    listen_.mptcp.addresses = {{server_address(other)}};
    connect_.mptcp.addresses = {{client_address(other), 0, random_.chance(0.2)}};
    // The client chooses its source for the announced address by this order.
    std::swap(pair_.client.network.addresses[other & 2U], pair_.client.network.addresses[other]);
  }

  void converse() {
    // A stateless server learns of a connection only from the client's segments.
    const std::size_t request = std::max<std::size_t>(random_length(random_), 1);
    const std::size_t bulk = features_.second_path || features_.cut ? 150'000 : 0;
    const bool uploads = random_.chance(0.5);
    auto planned = Conversation::of(request + (uploads ? bulk : 0),
                                    random_length(random_) + (uploads ? 0 : bulk), random_.next());
    planned.server_script.speaks_after = random_.pick<std::size_t>({0, 1, request});
    (random_.chance(0.5) ? planned.client_script : planned.server_script).closes_last =
        random_.chance(0.6);
    for (Script* script : {&planned.client_script, &planned.server_script}) {
      script->largest_call = random_.pick<std::size_t>({700, 5000, 65'536});
      // A dropped stream waits only a minute for the peer's end, which an outage may outlast.
      script->drops_early = !features_.cut && random_.chance(0.5);
    }
    const auto worker = static_cast<engine::WorkerId>(random_.between(0, config_.workers - 1U));
    Conversation& started = pair_.start(std::move(planned), connect_, network_, worker);
    if (features_.small_buffers) {
      started.client->pause();
      pair_.world.after(random_.up_to(20s), [&started] { started.client->resume(); });
    }
    if (features_.cut) cut_first_path(started);
  }

  // For good if a second subflow is there for the rest of the stream, and otherwise for a while.
  void cut_first_path(Conversation& conversation) {
    const auto subflows = [](const std::unique_ptr<Talker>& side) {
      return side && !side->finished() ? side->stream().facts().subflows : 0;
    };
    const auto joined = [&] {
      return subflows(conversation.client) > 1 && subflows(conversation.server) > 1;
    };
    const auto under_way = [&] { return conversation.server && conversation.server->heard() > 0; };
    pair_.world.run_until([&] { return features_.second_path ? joined() : under_way(); }, 5s);
    pair_.world.run_for(random_.up_to(2 * first_path_.forth.impairments.delay));
    first_path_.set_cut(true);
    if (!joined() || conversation.client->heard() + conversation.server->heard() > 100'000) {
      const Duration outage = features_.uto && under_way() ? 5min : 10s;
      pair_.world.after(random_.up_to(outage), [this] { first_path_.set_cut(false); });
      // If the last ACK is lost, only its sender's TIME-WAIT can repeat it, and that lasts a
      // minute.
      pair_.world.after(10s, [this, &conversation] {
        const auto& server = conversation.server;
        if (conversation.client->finished() || (server && server->finished())) {
          first_path_.set_cut(false);
        }
      });
    }
  }

  Random random_;
  Features features_;
  Pair::Config config_;
  Pair pair_;
  unsigned network_;
  World::Path first_path_;
  ListenOptions listen_;
  ConnectOptions connect_;
};

/// Runs `count` seeds from `first`, and checks that they reached the mechanisms in `exercised`.
void run_seeds(std::uint64_t first, std::uint64_t count, const Features& features,
               std::initializer_list<Counter> exercised) {
  const char* chosen = std::getenv("SYNGATE_SEEDS");
  if (chosen != nullptr) {
    char* rest = nullptr;
    first = std::strtoull(chosen, &rest, 10);
    count = *rest == '-' ? std::strtoull(rest + 1, nullptr, 10) - first + 1 : 1;
  }
  Totals totals{};
  for (std::uint64_t seed = first; seed < first + count; ++seed) {
    SCOPED_TRACE("SYNGATE_SEEDS=" + std::to_string(seed));
    Scenario scenario{seed, features};
    EXPECT_NO_THROW(EXPECT_EQ(scenario.run(), ""));
    scenario.add_counts(totals);
  }
  if (chosen != nullptr) return;
  for (const Counter counter : exercised) {
    const auto index = static_cast<std::size_t>(counter);
    EXPECT_GT(totals.at(index), 0U) << "no seed reached " << tcp::counter_list.at(index).name;
  }
}

TEST(Seeds, Tcp) {
  run_seeds(
      0, 1000, {},
      {Counter::opened_stateful, Counter::opened_cookie, Counter::drop_checksum, Counter::timeouts,
       Counter::recoveries, Counter::recoveries_undone, Counter::loss_probes,
       Counter::dsacks_received, Counter::handed_over, Counter::large_sends});
}

TEST(Seeds, TcpWithSmallBuffersAndSlowReaders) {
  run_seeds(1000, 400, {.small_buffers = true}, {Counter::window_probes});
}

TEST(Seeds, FastOpen) {
  run_seeds(
      2000, 500, {.fastopen = true},
      {Counter::opened_fastopen, Counter::fastopen_data_accepted, Counter::fastopen_failures});
}

TEST(Seeds, UserTimeoutAcrossOutages) {
  run_seeds(3000, 300, {.uto = true, .cut = true}, {Counter::uto_received, Counter::timeouts});
}

TEST(Seeds, Mptcp) {
  run_seeds(4000, 600, {.mptcp = true},
            {Counter::mptcp_opened, Counter::mptcp_inferred, Counter::large_sends});
}

TEST(Seeds, MptcpWithFastOpenAndUserTimeout) {
  run_seeds(5000, 400, {.fastopen = true, .mptcp = true, .uto = true},
            {Counter::mptcp_opened, Counter::opened_fastopen, Counter::uto_received});
}

TEST(Seeds, MptcpOnTwoPaths) {
  run_seeds(6000, 200, {.mptcp = true, .second_path = true},
            {Counter::mptcp_joins, Counter::mptcp_addresses_echoed, Counter::handed_over});
}

TEST(Seeds, MptcpOnTwoPathsWithSmallBuffers) {
  run_seeds(7000, 200, {.mptcp = true, .second_path = true, .small_buffers = true},
            {Counter::mptcp_joins, Counter::window_probes});
}

TEST(Seeds, MptcpWithTheFirstPathCut) {
  run_seeds(8000, 400, {.mptcp = true, .second_path = true, .cut = true},
            {Counter::mptcp_joins, Counter::mptcp_reinjections});
}

TEST(Seeds, ASeedAlwaysGivesTheSamePackets) {
  const auto fingerprint = [](std::uint64_t seed) {
    Scenario scenario{seed, {.fastopen = true, .mptcp = true, .second_path = true}};
    scenario.run();
    return scenario.fingerprint();
  };
  EXPECT_EQ(fingerprint(1), fingerprint(1));
  EXPECT_NE(fingerprint(1), fingerprint(2));
}

}  // namespace
}  // namespace syngate::sim
