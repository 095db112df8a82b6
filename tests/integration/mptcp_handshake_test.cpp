// Linux's MPTCP client against the stateless handshake of draft-paasch-mptcp-syncookies-02.
#include <fmt/core.h>

#include <thread>

#include "middlebox.hpp"
#include "net/scene.hpp"

namespace syngate::net {
namespace {

/// Sends two segments before anything is answered.
testing::AssertionResult two_segments_return(const Socket& socket) {
  socket.send("first ");
  socket.send("second");
  const std::string reply = socket.receive(12);
  return testing::AssertionResult(reply == "first second") << "the echo was '" << reply << "'";
}

class MptcpHandshake : public testing::Test {
 protected:
  [[nodiscard]] Socket connect(std::uint16_t port = stateless_port) const {
    return scene.connect(port, {.mptcp = true});
  }
  void offer_second_path() const {
    scene.net.client.sh(
        "ip address add 198.18.0.3/24 dev cli0; ip mptcp endpoint add 198.18.0.3 subflow");
  }

  ServerScene scene{in_both_modes("echo", "mptcp = true\nfastopen = true"), {.impaired = true}};
  Link& link = scene.net.link();
};

TEST_F(MptcpHandshake, TheFirstDataOpensItWhenTheThirdAckIsLost) {
  for (const char* checksums : {"0", "1"}) {
    scene.net.client.set_sysctl("net.mptcp.checksum_enabled", checksums);
    for (const std::uint16_t port : both_ports) {
      const Middlebox box(link, lose_after_syn(1));
      const auto socket = connect(port);
      EXPECT_TRUE(answers(socket));
      EXPECT_TRUE(socket.is_mptcp());
      EXPECT_TRUE(echoes(socket));
      EXPECT_EQ(box.acted(), 1U);
    }
  }
  EXPECT_EQ(scene.daemon.counter("mptcp_opened"), 4U);
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 0U);
}

TEST_F(MptcpHandshake, ADssOptionOpensItAndTheRetransmissionBringsTheKey) {
  offer_second_path();
  const Middlebox box(link, drop_if([opened = false](const Packet& packet) mutable {
                        opened = opened || (!packet.to_server() && !packet.is_syn());
                        return !opened && !packet.is_syn() && packet.tcp.options.mptcp.capable;
                      }));
  const auto socket = connect();
  socket.send("first ");
  // Linux repeats its key only until it has read a DATA_ACK. It retransmits before it reads that
  // option if the SACK beside it shows the loss to be older than RACK's reordering window.
  std::this_thread::sleep_for(std::chrono::microseconds(socket.info().tcpi_rtt) + 10ms);
  socket.send("second");
  EXPECT_EQ(socket.receive(12), "first second");
  EXPECT_EQ(scene.daemon.counter("mptcp_inferred"), 1U);
  EXPECT_EQ(scene.daemon.counter("mptcp_keyless"), 0U);
  EXPECT_TRUE(scene.daemon.reaches("mptcp_joins"));
  EXPECT_TRUE(socket.is_mptcp());
  EXPECT_TRUE(echoes(socket, 300'000));
}

TEST_F(MptcpHandshake, WithoutTheClientsKeyItGoesOnAndRefusesJoins) {
  offer_second_path();
  const Middlebox box(link, drop_if([](const Packet& packet) {
                        return packet.to_server() && !packet.is_syn() &&
                               packet.tcp.options.mptcp.capable;
                      }));
  const auto socket = connect();
  EXPECT_TRUE(two_segments_return(socket));
  EXPECT_EQ(scene.daemon.counter("mptcp_keyless"), 1U);
  EXPECT_TRUE(scene.daemon.reaches("mptcp_joins_refused"));
  EXPECT_TRUE(socket.is_mptcp());
  EXPECT_TRUE(echoes(socket, 300'000));
  EXPECT_EQ(scene.daemon.counter("mptcp_joins"), 0U);
}

TEST_F(MptcpHandshake, ADataFinRightAfterTheFirstDataEndsTheStream) {
  for (const unsigned lost : {0U, 1U, 2U}) {
    const Middlebox box(link, lose_after_syn(lost));
    EXPECT_TRUE(echoes(connect(), 100)) << lost << " lost";
  }
}

TEST_F(MptcpHandshake, AKeyThatTheServerDidNotMakeOpensNothing) {
  const Middlebox box(link, [](Packet& packet) {
    const auto& capable = packet.tcp.options.mptcp.capable;
    if (!packet.to_server() || !capable || !capable->receiver_key) return Fate::passed;
    packet.options.at(12 + 19) ^= 1;  // After the timestamps, the last byte of the second key.
    return Fate::changed;
  });
  const auto socket = connect();
  socket.send("data");
  EXPECT_TRUE(scene.daemon.reaches("bad_mptcp_key", 2));
  EXPECT_EQ(scene.daemon.counter("frames_received"), 0U);
}

TEST_F(MptcpHandshake, StrippedOptionsLeaveWorkingTcp) {
  const std::vector<std::pair<const char*, std::function<bool(const Packet&)>>> boxes = {
      {"from the SYN", [](const Packet& p) { return p.is_syn() && p.to_server(); }},
      {"from the SYN-ACK", [](const Packet& p) { return p.is_syn() && !p.to_server(); }},
      {"after the SYNs", [](const Packet& p) { return !p.is_syn(); }},
      {"from data", [](const Packet& p) { return !p.payload.empty(); }},
  };
  for (const auto& [where, matches] : boxes) {
    for (const std::uint16_t port : both_ports) {
      SCOPED_TRACE(testing::Message() << where << ", port " << port);
      const Middlebox box(link, strip_if(wire::mptcp_kind, matches));
      const auto socket = connect(port);
      EXPECT_TRUE(answers(socket));
      EXPECT_FALSE(socket.is_mptcp());
      EXPECT_TRUE(echoes(socket));
    }
  }
}

TEST_F(MptcpHandshake, OptionsStrippedAfterTheFirstDataLeaveTheStreamWhole) {
  const auto socket = connect();
  EXPECT_TRUE(answers(socket));
  const Middlebox box(link, strip_if(wire::mptcp_kind, [](const Packet&) { return true; }));
  EXPECT_TRUE(echoes(socket, 300'000));
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 1U);
}

TEST_F(MptcpHandshake, AnUnknownVersionOrHashLeavesWorkingTcp) {
  // MP_CAPABLE ends Linux's SYN: its version, then its flags.
  for (const auto& [version, flags] : {std::pair{0, 0x01}, {1, 0x41}, {1, 0x00}}) {
    const Middlebox box(link, [=](Packet& packet) {
      if (!packet.to_server() || !packet.is_syn()) return Fate::passed;
      packet.options.end()[-2] = static_cast<std::uint8_t>(version);
      packet.options.end()[-1] = static_cast<std::uint8_t>(flags);
      return Fate::changed;
    });
    for (const std::uint16_t port : both_ports) {
      const auto socket = connect(port);
      EXPECT_FALSE(socket.is_mptcp());
      EXPECT_TRUE(echoes(socket));
    }
  }
}

TEST_F(MptcpHandshake, CoalescedSegmentsLeaveTheStreamWhole) {
  for (const bool keep_first_option : {true, false}) {
    SCOPED_TRACE(keep_first_option ? "with MP_CAPABLE" : "with the DSS option");
    const Middlebox box(link, [=, first = std::optional<Packet>(),
                               done = false](Packet& packet) mutable {
      if (done || !packet.to_server() || packet.is_syn()) return Fate::passed;
      if (packet.payload.empty()) return Fate::dropped;
      if (!first) {
        first = packet;
        return Fate::dropped;
      }
      if (packet.tcp.seq == first->tcp.seq) return Fate::dropped;
      done = true;
      packet.tcp.seq = first->tcp.seq;
      packet.payload.insert(packet.payload.begin(), first->payload.begin(), first->payload.end());
      if (keep_first_option) packet.options = first->options;
      return Fate::changed;
    });
    const auto socket = connect();
    EXPECT_TRUE(two_segments_return(socket));
    EXPECT_TRUE(echoes(socket));
    EXPECT_GE(box.acted(), 3U);
  }
}

TEST_F(MptcpHandshake, SegmentsSplitWithTheirOptionCopiedStayMptcp) {
  scene.net.client.set_sysctl("net.mptcp.checksum_enabled", "1");
  for (const bool second_half_first : {false, true}) {
    const Middlebox box(link, [&, third_ack = lose_after_syn(1)](Packet& packet) {
      if (third_ack(packet) == Fate::dropped) return Fate::dropped;
      const std::size_t half = packet.payload.size() / 2;
      if (half == 0) return Fate::passed;
      std::array halves{packet.part(0, half), packet.part(half, packet.payload.size() - half)};
      link.inject(packet.direction, halves.at(second_half_first ? 1 : 0).frame());
      packet = halves.at(second_half_first ? 0 : 1);
      return Fate::changed;
    });
    const auto socket = connect();
    EXPECT_TRUE(answers(socket));
    EXPECT_TRUE(socket.is_mptcp());
    EXPECT_TRUE(echoes(socket));
  }
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 0U);
}

TEST_F(MptcpHandshake, AChangedPayloadFailsItsChecksumAndTheStreamGoesOnAsTcp) {
  scene.net.client.set_sysctl("net.mptcp.checksum_enabled", "1");
  const Middlebox box(link, [](Packet& packet) {
    if (!packet.is_client_data() || packet.payload != Frame{'p', 'o', 'n', 'g'})
      return Fate::passed;
    packet.payload[1] = 'i';
    return Fate::changed;
  });
  for (const bool in_first_data : {true, false}) {
    SCOPED_TRACE(in_first_data ? "in the first data" : "later");
    const auto socket = connect();
    if (!in_first_data) EXPECT_TRUE(answers(socket));
    EXPECT_EQ(socket.echo("pong"), "ping");
    EXPECT_TRUE(echoes(socket));
  }
  EXPECT_GE(scene.daemon.counter("mptcp_bad_checksum"), 2U);
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 2U);
}

TEST_F(MptcpHandshake, FastOpenDataLiesOutsideTheDataSequence) {
  scene.net.client.set_sysctl("net.mptcp.checksum_enabled", "1");
  const SocketOptions both{.fastopen = true, .mptcp = true};
  EXPECT_TRUE(echoes(scene.connect(stateless_port, both)));
  for (const std::uint16_t port : both_ports) {
    const auto socket = scene.connect(port, both);
    EXPECT_TRUE(answers(socket));
    EXPECT_TRUE(socket.used_fastopen());
    EXPECT_TRUE(socket.is_mptcp());
    EXPECT_TRUE(echoes(socket));
  }
  EXPECT_EQ(scene.daemon.counter("mptcp_opened"), 3U);
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 0U);
}

// After a retransmitted SYN, Linux's third ACK has no MP_CAPABLE, and it has no more data to send.
TEST_F(MptcpHandshake, AFastOpenReplyComesWhenTheKeyNeverDoes) {
  const SocketOptions both{.fastopen = true, .mptcp = true};
  const auto until_second_syn = drop_if([syns = 0](const Packet& packet) mutable {
    syns += packet.to_server() && packet.is_syn() ? 1 : 0;
    return !packet.to_server() && syns == 1;
  });
  for (const auto& rule : {until_second_syn, lose_after_syn(1)}) {
    scene.net.client.sh("ip tcp_metrics flush");
    EXPECT_TRUE(echoes(scene.connect(stateless_port, both)));
    const Middlebox box(link, rule);
    const auto socket = scene.connect(stateless_port, both);
    EXPECT_TRUE(answers(socket));
    EXPECT_TRUE(echoes(socket));
  }
  EXPECT_EQ(scene.daemon.counter("opened_fastopen"), 2U);
}

// Linux sends refused SYN data again after the handshake, but still outside the data sequence, and
// numbers its first mapping 1 as if the SYN had carried it.
class MptcpResentSynData : public MptcpHandshake {
 protected:
  /// `refuse` makes the next SYN lose its data. It returns a rule for the link, which may be empty.
  void expect_whole(const std::function<Middlebox::Rule()>& refuse) const {
    const SocketOptions both{.fastopen = true, .mptcp = true};
    for (const std::uint16_t port : both_ports) {
      for (const unsigned lost : {0U, 1U}) {
        scene.net.client.sh("ip tcp_metrics flush");
        EXPECT_TRUE(echoes(scene.connect(port, both)));
        const Middlebox box(link, [first = refuse(), then = lose_after_syn(lost)](Packet& packet) {
          return first && first(packet) == Fate::dropped ? Fate::dropped : then(packet);
        });
        EXPECT_TRUE(echoes(scene.connect(port, both), 4500))
            << "port " << port << ", lost " << lost;
      }
    }
  }
};

TEST_F(MptcpResentSynData, ArrivesWholeAfterAWrongCookie) {
  expect_whole([this, key = 0]() mutable {
    scene.daemon.must({"key", "set", fmt::format("00000000-00000000-00000000-{:08}", ++key)});
    return nullptr;
  });
  EXPECT_EQ(scene.daemon.counter("fastopen_wrong_cookie"), 4U);
}

TEST_F(MptcpResentSynData, ArrivesWholeAfterALostSyn) {
  expect_whole([] {
    return drop_if([](const Packet& packet) { return packet.is_syn() && packet.is_client_data(); });
  });
  EXPECT_EQ(scene.daemon.counter("opened_fastopen"), 0U);
}

// Linux notices a fallback only on a segment at the server's first sequence number. Until then it
// waits for a DATA_ACK, and sends the same data again at new places in the subflow.
TEST_F(MptcpResentSynData, ArrivesOnceWhenTheServersFirstDataIsLost) {
  const SocketOptions both{.fastopen = true, .mptcp = true};
  EXPECT_TRUE(echoes(scene.connect(stateful_port, both)));
  for (const std::uint16_t port : both_ports) {
    scene.daemon.must({"key", "set", fmt::format("00000000-00000000-00000000-{:08}", port)});
    const Middlebox box(link,
                        drop_if([first = wire::Seq(), left = 3](const Packet& packet) mutable {
                          if (packet.to_server()) return false;
                          if (packet.is_syn()) first = packet.tcp.seq + 1;
                          return packet.tcp.seq == first && !packet.payload.empty() && left-- > 0;
                        }));
    EXPECT_TRUE(echoes(scene.connect(port, both), 3142)) << "port " << port;
  }
}

}  // namespace
}  // namespace syngate::net
