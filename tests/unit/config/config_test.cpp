#include "config/config.hpp"

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "config/schema.hpp"
#include "config/values.hpp"
#include "net/files.hpp"

namespace syngate::config {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::StartsWith;

const std::string sample_path = SOURCE_DIR "/tests/unit/config/sample.toml";
/// Five lines, so that what a test adds starts on the sixth.
const std::string one_service =
    "interface = 'eth0'\n[[service]]\nname = 'web'\nlisten = ':443'\nbackend = 'echo'\n";

Address ip(std::string_view text) { return Address::parse(text).value(); }

std::string refusal(const std::string& text) {
  try {
    parse(text, "f.toml");
  } catch (const Error& error) {
    return error.what();
  }
  return "accepted";
}

std::string replaced(std::string text, std::string_view from, std::string_view to) {
  for (std::size_t at = 0; (at = text.find(from, at)) != std::string::npos; at += to.size()) {
    text.replace(at, from.size(), to);
  }
  return text;
}

void expect_sample_service(const Service& web) {
  EXPECT_EQ(web.name, "web");
  EXPECT_THAT(web.listen,
              ElementsAre(Listen{ip("192.0.2.1"), 443}, Listen{ip("2001:db8::a"), 443}));
  EXPECT_EQ(web.backend.to_string(), "127.0.0.1:8443");
  EXPECT_TRUE(web.proxy_protocol);
  EXPECT_TRUE(web.transparent);
  EXPECT_EQ(web.connect_timeout, 250ms);
  EXPECT_EQ(web.idle_timeout, 1h);
  EXPECT_THAT(web.allow,
              ElementsAre(Prefix{ip("198.51.100.0"), 120}, Prefix{ip("2001:db8::"), 32}));
  EXPECT_THAT(web.deny, ElementsAre(Prefix{ip("198.51.100.7"), 128}));
  EXPECT_EQ(web.syn_cookies, SynCookies::always);
  EXPECT_EQ(web.syn_rate_threshold, 500U);
  EXPECT_EQ(web.half_open_threshold, 50U);
  EXPECT_EQ(web.fastopen_pending, 7U);
  const ListenOptions& options = web.options;
  EXPECT_TRUE(options.fastopen && !options.fastopen_cookie && !options.fastopen_early_reply);
  EXPECT_EQ(options.fastopen_timeout, 3s);
  const std::vector<MptcpAddress> addresses = {
      {ip("192.0.2.9")}, {ip("2001:db8::9"), 8443}, {ip("192.0.2.10"), 1, true}};
  EXPECT_EQ(options.mptcp, (MptcpOptions{true, true, true, false, addresses}));
  EXPECT_EQ(options.uto, (UtoPolicy{10min, 2min, 2h, false}));
  EXPECT_EQ(options.congestion, Congestion::newreno);
  EXPECT_EQ(options.keepalive, 2h);
}

void expect_sample(const Config& config) {
  EXPECT_EQ(config.interfaces, std::vector<std::string>{"eth0"});
  EXPECT_EQ(config.attach, Attach::native);
  EXPECT_THAT(config.vlans.value(), ElementsAre(10, 4094));
  EXPECT_EQ(config.state_dir + config.run_dir, "/srv/state/srv/run");
  EXPECT_EQ(config.metrics, Endpoint::parse("127.0.0.1:9464"));
  EXPECT_EQ(config.drain, 90s);
  EXPECT_EQ(config.keys.secret_file, "/etc/syngate/secret");
  EXPECT_EQ(config.keys.rotate, 12h);
  EXPECT_THAT(config.limits,
              testing::FieldsAre(1000U, 200U, 30U, 400U, 64U << 20, 131072U, 5U, 60U));
  EXPECT_THAT(config.workers, testing::FieldsAre(ElementsAre(2U, 3U), 50us, false));
  EXPECT_THAT(config.warnings, IsEmpty());
  ASSERT_EQ(config.services.size(), 2U);
  expect_sample_service(config.services[0]);
  EXPECT_EQ(config.services[1].backend.kind, Backend::Kind::kernel);
  EXPECT_EQ(config.services[1].cgroup, "/sys/fs/cgroup/web");
  EXPECT_EQ(config.services[1].firewall, Firewall::ignore);
  EXPECT_THAT(config.services[1].listen, ElementsAre(Listen{{}, 80}, Listen{{}, 50000, 50999}));
  ASSERT_EQ(config.forwards.size(), 1U);
  const Forward& api = config.forwards[0];
  EXPECT_EQ(api.listen.to_string() + " " + api.to.to_string(), "127.0.0.1:9000 192.0.2.7:443");
  EXPECT_EQ(api.options.source, ip("192.0.2.1"));
  EXPECT_EQ(api.options.connect_timeout, 9s);
  EXPECT_EQ(api.options.fastopen_wait, 2ms);
  EXPECT_TRUE(api.options.fastopen && !api.options.ecn);
}

TEST(Config, EveryKeyReachesItsField) { expect_sample(load(sample_path)); }

TEST(Config, OptionalFeaturesAreOffByDefault) {
  const Config config = parse(one_service, "f.toml");
  const Service& web = config.services.at(0);
  EXPECT_FALSE(web.options.fastopen || web.options.mptcp.enabled || web.options.uto);
  EXPECT_THAT(web.listen, ElementsAre(Listen{std::nullopt, 443}));
  EXPECT_EQ(web.syn_cookies, SynCookies::automatic);
  EXPECT_EQ(config.drain, 10s);
  EXPECT_EQ(config.keys.rotate, 24h);
}

TEST(Config, ReadsAFileAsEditorsSaveIt) {
  const std::string clean = net::read_file(sample_path);
  const std::string latin1 =
      replaced(replaced(replaced(clean, "ö", "\xf6"), "é", "\xe9"), "ñal.", "\xf1");
  const auto wide = [&](std::size_t width, std::size_t place) {
    std::string bytes;
    for (const char letter : replaced(latin1, "\n", "\r\n")) {
      bytes += std::string(width, '\0').replace(place, 1, 1, letter);
    }
    return bytes;
  };
  for (const std::string& bytes :
       {"\xef\xbb\xbf" + clean, replaced(clean, "\n", "\r\n"), replaced(clean, "\n", "\r"), latin1,
        "\xff\xfe" + wide(2, 0), "\xfe\xff" + wide(2, 1), wide(2, 0), wide(2, 1), wide(4, 0),
        wide(4, 3)}) {
    SCOPED_TRACE(testing::PrintToString(bytes.substr(0, 24)));
    expect_sample(parse(bytes, "f.toml"));
  }
}

TEST(Config, WordsDurationsAndHexMayBeUpperCase) {
  std::string text = net::read_file(sample_path);
  for (const auto& [from, to] : {std::pair{"native", "NATIVE"},
                                 {"always", "Always"},
                                 {"kernel", "KERNEL"},
                                 {"newreno", "NewReno"},
                                 {"1m30s", "1M30S"},
                                 {"250ms", "250MS"},
                                 {"db8::a", "DB8::A"},
                                 {"MiB", "MIB"}}) {
    text = replaced(text, from, to);
  }
  expect_sample(parse(text, "f.toml"));
}

TEST(Config, ARefusalNamesTheLineAndTheCause) {
  const std::string second = "[[service]]\nname = 'b'\nbackend = 'echo'\n";
  const std::vector<std::array<std::string, 3>> cases = {
      {"fastopn = true", "6", R"(service.fastopn: unknown key; the nearest is "fastopen")"},
      {"uto = { avdertise = '5m' }", "6", R"(the nearest is "advertise")"},
      {"metrics = ':9464'", "6", "belongs at the top"},
      {"[limit]", "6", R"(the nearest is "limits")"},
      {"fastopen = 'yes'", "6", "must be true or false"},
      {"fastopen = True", "6", "lower case"},
      {"keepalive = 5m", "6", R"(go in "quotes")"},
      {"keepalive = 300", "6", R"(such as "300s")"},
      {"keepalive = '1,5h'", "6", "is not a duration"},
      {"congestion = “cubic”", "6", "straight quotes"},
      {"congestion = 'vegas'", "6", R"(none of "cubic", "newreno", "bbr", "auto")"},
      {"cgroup = '/caf\xe9'", "6", "save the file as UTF-8"},
      {R"(cgroup = "/a\nb")", "6", "control character"},
      {R"(cgroup = "/a\u009b31m")", "6", R"("/a\xc2\x9b31m" has a control character)"},
      {R"(cgroup = "/a\u202eb")", "6", "control character"},
      {"fastopen_pending = -1", "6", "from 0 to 65536"},
      {"fastopen_pending = 4294967297", "6", "out of range"},
      {"allow = [\n'10.0.0.0/8',\n'10.0.0.0/33']", "8", "from 0 to 32"},
      {"deny = '10.1.2.3/8'", "6", R"(write "10.0.0.0/8" or "10.1.2.3")"},
      {"uto = { min = '2h' }", "6", "min (2h) is above max (1h)"},
      {"uto = { max = '23d' }", "6", "out of range"},
      {"proxy_protocol = true", "6", "needs a backend"},
      {second, "6", R"(the key "listen" is missing)"},
      {second + "listen = ':65536'", "9", "from 1 to 65535"},
      {second + "listen = '2001:db8::1:443'", "9", "not an address and port"},
      {"transparent = 'yes'", "6", "must be true or false"},
      {"transparent = true", "6", R"(needs a backend of "ADDRESS:PORT")"},
      {"mss = 100", "6", "from 216 to 65495"},
      {"mss = 65496", "6", "from 216 to 65495"},
      {"mss = '1400'", "6", "whole number"},
      {"tunnels = ['192.0.2.0/24']", "6", "belongs at the top"},
      {"[[service]]\nname = 'k'\nbackend = 'kernel'\nlisten = ':1'\nmss = 500", "10",
       "at least 536"},
      {"firewall = 'off'", "6", R"(none of "respect", "ignore")"},
      {second + "listen = ':9-5'", "9", R"(runs backwards; write "5-9")"},
      {second + "listen = ':5-'", "9", "from 1 to 65535"},
      {second + "listen = ':-5'", "9", "from 1 to 65535"},
      {second + "listen = ':5-65536'", "9", "from 1 to 65535"},
      {second + "listen = ':5-6-7'", "9", "from 1 to 65535"},
      {second + "listen = '[::]:400-500'", "9", R"("[::]:400-500" overlaps ":443")"},
      {second + "listen = '192.0.2.1:1000-9000'", "9", "a range counts port by port"},
      {"[[forward]]\nname = 'f'\nlisten = '127.0.0.1:1-2'\nto = '192.0.2.1:1'", "8",
       "whole number"},
      {second + "listen = []", "9", "must not be empty"},
      {second + "listen = '192.0.2.1:443'", "9", R"(overlaps ":443" of service "web" (line 2))"},
      {second + "listen = ['0.0.0.0:1', '192.0.2.1:1']", "9", "overlaps"},
      {"[[forward]]\nname = 'web'\nlisten = '127.0.0.1:1'\nto = '192.0.2.1:1'", "7",
       "already names"},
      {"[[forward]]\nname = 'f'\nlisten = '0.0.0.0:443'\nto = '192.0.2.1:1'", "8", "overlaps"},
      {"[[forward]]\nname = 'f'\nlisten = '127.0.0.1:1'\nto = 'example.org:1'", "9",
       "not looked up"},
      {"[limits]\nbuffer_memory = '1KiB'", "7", "out of range"},
      {replaced(std::string(5000, 'a'), "a", "a.") + "a = 1", "6", "too many parts"},
      {"#" + std::string(max_file_size, ' '), "1", "1 MiB"},
  };
  for (const auto& [added, line, cause] : cases) {
    EXPECT_THAT(refusal(one_service + added),
                AllOf(StartsWith("f.toml:" + line + ": "), HasSubstr(cause)));
  }
  EXPECT_EQ(refusal(""), R"(f.toml:1: the key "interface" is missing)");
  EXPECT_THAT(refusal("metrics = ':1-2'\n" + one_service),
              StartsWith("f.toml:1: metrics: takes one"));
}

TEST(Config, InterfacesAndTunnelsAreListsOrSingleValues) {
  const Config lists =
      parse("interface = ['a', 'b']\ntunnels = ['192.0.2.0/24', '100::/64']", "f.toml");
  EXPECT_THAT(lists.interfaces, ElementsAre("a", "b"));
  EXPECT_EQ(lists.tunnels.size(), 2U);
  EXPECT_EQ(parse("interface = 'a'\ntunnels = '192.0.2.1'", "f.toml").tunnels.at(0).length, 128U);
  EXPECT_THAT(parse("tunnels = ['::/0']\n" + one_service, "f.toml").warnings,
              ElementsAre(HasSubstr("forge its source")));
  for (const auto& [text, message] : std::vector<std::pair<std::string, std::string>>{
           {"interface = []", "1: interface: must name"},
           {"interface = [\n'a',\n'a']", R"(3: interface: "a" is named twice)"},
           {"interface = ['a', 'b c']", "1: interface: \"b c\" cannot be"},
           {"interface = ['a', 1]", "1: interface: must be"},
           {"interface = 'a'\ntunnels = [\n'192.0.2.1/24']", "3: tunnels: "},
           {"interface = 'a'\ntunnels = true", "2: tunnels: must be"}}) {
    EXPECT_THAT(refusal(text), StartsWith("f.toml:" + message));
  }
}

TEST(Config, TooManyServicesListenersOrPrefixesAreRefused) {
  const auto repeated = [](unsigned count, const auto& one) {
    std::string text;
    for (unsigned i = 0; i < count; ++i) text += one(i);
    return text;
  };
  const auto service = [](unsigned i) {
    return fmt::format("[[service]]\nname = 's{0}'\nlisten = ':{0}'\nbackend = 'echo'\n", 1000 + i);
  };
  const auto listener = [](unsigned i) { return fmt::format("':{}',", 1000 + i); };
  const auto prefix = [](unsigned i) {
    return fmt::format("'1.{}.{}.{}',", i >> 16, i >> 8 & 255, i & 255);
  };
  const std::string second = one_service + "[[service]]\nname = 'b'\nbackend = 'echo'\n";
  for (const unsigned beyond : {0U, 1U}) {
    const auto verdict = [&](const char* bound) {
      return HasSubstr(beyond > 0 ? bound : "accepted");
    };
    EXPECT_THAT(refusal(one_service + repeated(1023 + beyond, service)), verdict("1024"));
    EXPECT_THAT(refusal(second + "listen = [" + repeated(4095 + beyond, listener) + "]"),
                verdict("4096"));
    EXPECT_THAT(refusal(one_service + "deny = [" + repeated(65'536 + beyond, prefix) + "]"),
                verdict("65536"));
  }
}

TEST(Config, ASecretInPlaceOfItsPathIsNotRepeated) {
  EXPECT_THAT(refusal(one_service + "[keys]\nsecret_file = '" + std::string(64, 'c') + "'"),
              AllOf(HasSubstr("not the secret itself"), testing::Not(HasSubstr("cccc"))));
}

TEST(Config, ListenersThatOnlyLookAlikeDoNotOverlap) {
  EXPECT_EQ(refusal(one_service + "[[service]]\nname = 'b'\nbackend = 'echo'\n"
                                  "listen = ['0.0.0.0:1', '[::]:1', '192.0.2.1:2', '192.0.2.2:2']\n"
                                  "[[forward]]\nname = 'f'\nlisten = 'localhost:443'\n"
                                  "to = '192.0.2.1:1'"),
            "accepted");
}

TEST(Config, AShortUserTimeoutWorksWithAWarning) {
  const Config config = parse(one_service + "uto = { min = '1s' }", "f.toml");
  EXPECT_EQ(config.services[0].options.uto->min, 1s);
  EXPECT_THAT(config.warnings, ElementsAre(StartsWith("f.toml:6: service.uto: min is 1s")));
}

TEST(Config, RelativePathsStartAtTheFilesFolder) {
  const Config config =
      parse("run_dir = 'run'\n" + replaced(one_service, "echo", "UNIX:App.sock"), "/etc/x/f.toml");
  EXPECT_EQ(config.run_dir, "/etc/x/run");
  EXPECT_EQ(config.services[0].backend.path, "/etc/x/App.sock");
}

TEST(Config, TheDaemonIsFoundThroughAFileThatIsWrongElsewhere) {
  const net::TempDir folder;
  net::write_file(folder / "f.toml", "oops = [\nrun_dir = '/here'\n" + one_service);
  EXPECT_EQ(load_places(folder / "f.toml").run_dir, "/here");
  net::write_file(folder / "f.toml", "interface = [\n'a', # [first]\n'b']\noops = [\n");
  EXPECT_THAT(load_places(folder / "f.toml").interfaces, ElementsAre("a", "b"));
  net::write_file(folder / "f.toml", "run_dir = '/here\n" + one_service);
  EXPECT_THROW(load_places(folder / "f.toml"), Error);
}

TEST(Config, DurationsAddUpAndPrintBack) {
  EXPECT_EQ(parse_duration("1.5h"), 90min);
  EXPECT_EQ(parse_duration(" 1d 2 h "), 26h);
  EXPECT_EQ(format_duration(26h + 5s + 1ms), "1d2h5s1ms");
  for (const char* wrong : {"", "5", "-1s", "s", "1.2.3s", "1h30", "0.1ms", "1e3s", "5 parsecs"}) {
    EXPECT_THROW(parse_duration(wrong), Error) << wrong;
  }
}

TEST(Config, TheReferenceHasExactlyTheKeysThatExist) {
  // A table row starts with the key. A heading starts with the tables that its rows belong to.
  std::istringstream page(net::read_file(SOURCE_DIR "/docs/configuration.md"));
  std::vector<std::string> documented, tables;
  for (std::string line; std::getline(page, line);) {
    if (line.starts_with("## ")) tables = {""};
    if (line.starts_with("## `")) {
      tables.clear();
      std::istringstream parts(line);
      for (std::string part; std::getline(parts, part, '`') && std::getline(parts, part, '`');) {
        tables.push_back(replaced(replaced(part, "[", ""), "]", "") + ".");
      }
    }
    if (!line.starts_with("| `")) continue;
    for (const auto& table : tables)
      documented.push_back(table + line.substr(3, line.find('`', 3) - 3));
  }
  documented.insert(documented.end(), {"keys", "limits", "workers", "service", "forward"});
  EXPECT_THAT(documented, testing::UnorderedElementsAreArray(known_keys()));
}

TEST(Config, ThePackagedExampleIsValid) {
  EXPECT_THAT(load(SOURCE_DIR "/packaging/syngate.toml").warnings, IsEmpty());
}

}  // namespace
}  // namespace syngate::config
