#include "sys/ethtool.hpp"

#include <fmt/core.h>
#include <linux/ethtool.h>
#include <linux/genetlink.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <sys/ioctl.h>

#include <algorithm>

#include "sys/error.hpp"
#include "sys/netlink.hpp"

namespace syngate::sys {
namespace {

// From <linux/netdev.h>, which Debian 12's headers do not have.
constexpr std::uint8_t netdev_get = 1;
constexpr std::uint16_t netdev_index = 1;
constexpr std::uint16_t netdev_xdp_features = 3;
constexpr std::uint64_t xdp_basic = 1;
constexpr std::uint64_t xdp_redirect = 2;
constexpr std::uint64_t xdp_transmit = 4;
constexpr std::uint64_t xdp_several_buffers = 32;

/// One of ethtool's commands that end in an array, with room for `count` items.
template <typename Head, typename Item>
class ListCommand {
 public:
  ListCommand(std::uint32_t command, std::size_t count)
      : words_((sizeof(Head) + count * sizeof(Item)) / sizeof(std::uint64_t) + 1) {
    get()->cmd = command;
  }
  Head* get() { return reinterpret_cast<Head*>(words_.data()); }

 private:
  std::vector<std::uint64_t> words_;
};

std::uint32_t blocks_for(std::size_t bits) { return static_cast<std::uint32_t>((bits + 31) / 32); }

}  // namespace

Ethtool::Ethtool(const Netlink& netlink) : socket_(netlink.fd()) {}

bool Ethtool::ask(const Link& link, void* command) const {
  ifreq request{};
  link.name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_data = static_cast<char*>(command);
  return ioctl(socket_, SIOCETHTOOL, &request) >= 0;
}

bool Ethtool::has_tso(const Link& link) const {
  ethtool_value tso{.cmd = ETHTOOL_GTSO};
  return ask(link, &tso) && tso.data != 0;
}

void Ethtool::complete(Link& link) const {
  ethtool_drvinfo driver{.cmd = ETHTOOL_GDRVINFO};
  if (ask(link, &driver)) link.driver = driver.driver;
  ethtool_ringparam rings{.cmd = ETHTOOL_GRINGPARAM};
  if (ask(link, &rings)) link.rx_ring = rings.rx_pending;
  ethtool_channels channels{.cmd = ETHTOOL_GCHANNELS};
  if (ask(link, &channels) && channels.combined_count + channels.rx_count > 0) {
    link.queues = channels.combined_count + channels.rx_count;
    link.tx_queues = channels.combined_count + channels.tx_count;
    link.channels = channels.max_combined > 0 ? Link::Channels::combined : Link::Channels::separate;
  }
}

std::vector<std::string> Ethtool::offload_names(const Link& link) const {
  ListCommand<ethtool_sset_info, std::uint32_t> sizes(ETHTOOL_GSSET_INFO, 1);
  sizes.get()->sset_mask = 1ULL << ETH_SS_FEATURES;
  if (!ask(link, sizes.get())) return {};
  const std::uint32_t count = sizes.get()->data[0];
  ListCommand<ethtool_gstrings, std::array<char, ETH_GSTRING_LEN>> strings(ETHTOOL_GSTRINGS, count);
  strings.get()->string_set = ETH_SS_FEATURES;
  strings.get()->len = count;
  if (!ask(link, strings.get())) return {};
  std::vector<std::string> names;
  for (std::size_t i = 0; i < count; ++i) {
    const auto* const name = reinterpret_cast<char*>(strings.get()->data) + i * ETH_GSTRING_LEN;
    names.emplace_back(name, strnlen(name, ETH_GSTRING_LEN));
  }
  return names;
}

Offloads Ethtool::offloads(const Link& link) const {
  const std::vector<std::string> names = offload_names(link);
  const std::uint32_t blocks = blocks_for(names.size());
  ListCommand<ethtool_gfeatures, ethtool_get_features_block> state(ETHTOOL_GFEATURES, blocks);
  state.get()->size = blocks;
  Offloads all;
  if (!ask(link, state.get())) return all;
  for (std::size_t i = 0; i < names.size(); ++i) {
    const ethtool_get_features_block& block = state.get()->features[i / 32];
    const std::uint32_t bit = 1U << i % 32;
    all[names[i]] = {.on = (block.active & bit) != 0, .fixed = (block.available & bit) == 0};
  }
  return all;
}

void Ethtool::set(const Link& link, std::string_view offload, bool on) const {
  const auto action = fmt::format("turn {} {} on {}", offload, on ? "on" : "off", link.name);
  const std::vector<std::string> names = offload_names(link);
  const auto place = static_cast<std::size_t>(std::ranges::find(names, offload) - names.begin());
  if (place == names.size()) throw Error(action, ENODEV);
  const std::uint32_t blocks = blocks_for(names.size());
  ListCommand<ethtool_sfeatures, ethtool_set_features_block> change(ETHTOOL_SFEATURES, blocks);
  change.get()->size = blocks;
  const std::uint32_t bit = 1U << place % 32;
  change.get()->features[place / 32] = {.valid = bit, .requested = on ? bit : 0};
  if (!ask(link, change.get())) throw Error(action, errno);
}

std::optional<XdpSupport> xdp_support(const Link& link) {
  std::optional<std::uint16_t> family;
  std::optional<std::uint64_t> features;
  Netlink netlink(NETLINK_GENERIC);
  // Asking for a family that is missing by its name would start modprobe.
  NetlinkRequest families(GENL_ID_CTRL, 0, genlmsghdr{CTRL_CMD_GETFAMILY, 1});
  netlink.dump(families, "list the netlink families", [&](const nlmsghdr& reply) {
    const NetlinkAttributes attributes(reply, GENL_HDRLEN);
    if (attributes.text(CTRL_ATTR_FAMILY_NAME) != "netdev") return;
    family = attributes.get<std::uint16_t>(CTRL_ATTR_FAMILY_ID);
  });
  if (!family) return std::nullopt;
  NetlinkRequest get(*family, 0, genlmsghdr{netdev_get, 1});
  mnl_attr_put_u32(get.header(), netdev_index, static_cast<std::uint32_t>(link.index));
  netlink.request(get, "read the XDP features of " + link.name, [&](const nlmsghdr& reply) {
    features = NetlinkAttributes(reply, GENL_HDRLEN).get<std::uint64_t>(netdev_xdp_features);
  });
  if (!features) return std::nullopt;
  return XdpSupport{(*features & xdp_basic) != 0, (*features & xdp_redirect) != 0,
                    (*features & xdp_transmit) != 0, (*features & xdp_several_buffers) != 0};
}

}  // namespace syngate::sys
