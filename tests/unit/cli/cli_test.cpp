#include <gmock/gmock.h>

#include <sstream>

#include "cli/arguments.hpp"
#include "cli/device_checks.hpp"
#include "cli/manual.hpp"
#include "cli/output.hpp"
#include "cli/settings.hpp"
#include "net/files.hpp"

namespace syngate::cli {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::Pair;
using testing::ThrowsMessage;

/// Up to a pipe or a redirection.
daemon::Call typed(std::string_view line) {
  std::istringstream text{std::string(line)};
  std::vector<std::string> words;
  for (std::string word; text >> word && word != "|" && word != "<" && word != "#";)
    words.push_back(word);
  return parse_arguments(words);
}

TEST(Arguments, OptionsGoBeforeBetweenOrAfterTheWords) {
  for (const char* line : {"-c f --json limit set web 5", "limit --config=f set --json web 5",
                           "limit set web 5 --json -cf"}) {
    EXPECT_THAT(typed(line),
                testing::FieldsAre("limit set", ElementsAre("web", "5"),
                                   ElementsAre(Pair("config", "f"), Pair("json", ""))));
  }
}

TEST(Arguments, WrongUsageSaysWhatIsRight) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"", "a command is needed"},
      {"stauts", R"(the nearest is "status")"},
      {"key", "key show, key set, key rotate"},
      {"status --jsno", "the nearest is --json"},
      {"status --watch", "status takes no --watch"},
      {"status -c", "config"},
      {"status -c a -c b", "given twice"},
      {"run -i eth0 -l :80 -b echo --fastopen-pending x", "--fastopen-pending: "},
      {"run -i eth0 -l :80 -b echo --uto 5", "--uto: "},
      {"limit set web", "usage: syngate limit set SERVICE N"},
      {"run --listen :80", "--listen needs --interface"},
      {"run -i eth0 -c f", "not both"},
      {"run -i eth0 -l :80", "needs --listen and --backend"},
      {"run -i eth0 -l :0 -b echo", "from 1 to 65535"}};
  for (const auto& one : cases) {
    EXPECT_THAT([&] { configuration(typed(one.first)); },
                ThrowsMessage<config::Error>(HasSubstr(one.second)));
  }
}

TEST(Arguments, AnEmptyValueIsRefusedAndANegativeNumberIsNoOption) {
  EXPECT_THAT([] { parse_arguments({"status", "--run-dir", ""}); },
              ThrowsMessage<config::Error>(HasSubstr("--run-dir must not be empty")));
  EXPECT_THAT(typed("limit set web -1").arguments, ElementsAre("web", "-1"));
}

TEST(Arguments, HelpFindsItsCommandOrTheNearest) {
  EXPECT_EQ(help_topic({"key"}), "key");
  EXPECT_EQ(help_topic({"limit", "set", "web"}), "limit set");
  EXPECT_THAT([] { help_topic({"stauts"}); },
              ThrowsMessage<config::Error>(HasSubstr(R"(the nearest is "status")")));
}

TEST(Output, ColumnsLineUpWhateverTheScript) {
  Table table({"NAME", "KIND"});
  table.add({"日本語", "a"});
  table.add({"wéb", "b"});
  EXPECT_EQ(table.text(), "NAME    KIND\n日本語  a\nwéb     b\n");
}

TEST(Output, AScreenKeepsTheTopOfWhatIsTooTall) {
  EXPECT_EQ(fit_to_rows("1\n2\n3\n", 4), "1\n2\n3\n");
  EXPECT_EQ(fit_to_rows("1\n2\n3\n4\n5\n", 4), "1\n2\n... and 3 more lines\n");
}

TEST(Arguments, FlagsGiveAServiceAndTheirTextStaysText) {
  const config::Config config = configuration(
      typed(R"(run -i eth0 --name a"\b -l :80 -b unix:/s --proxy-protocol --syn-cookies ALWAYS )"
            "--mptcp --fastopen-pending 3 --uto 2h --attach generic"));
  const config::Service& service = config.services.at(0);
  EXPECT_EQ(service.name, R"(a"\b)");
  EXPECT_EQ(service.backend.path, "/s");
  EXPECT_TRUE(service.proxy_protocol && service.options.mptcp.enabled && !service.options.fastopen);
  EXPECT_EQ(service.syn_cookies, config::SynCookies::always);
  EXPECT_EQ(service.fastopen_pending, 3U);
  EXPECT_EQ(service.options.uto->max, std::chrono::hours(2));
  EXPECT_EQ(config.attach, config::Attach::generic);
}

/// The findings that are not "ok", each as "LEVEL: TEXT; REMEDY".
std::vector<std::string> complaints(const std::string& attach, const std::string& backend,
                                    dataplane::Device device, unsigned cpus = 1) {
  device.link.name = "eth0";
  device.link.driver = "acme";
  Findings findings;
  check_device(configuration(typed("run -i eth0 -l :80 -b " + backend + " --attach " + attach)),
               {.interface = device, .cpus = cpus}, findings);
  std::vector<std::string> lines;
  for (const auto& [level, topic, text, remedy] : findings.list) {
    if (level != "ok")
      lines.push_back(std::string(level).append(": ").append(text).append("; ").append(remedy));
  }
  return lines;
}

TEST(Doctor, JudgesADeviceByHowItIsUsed) {
  using testing::IsEmpty;
  using testing::MatchesRegex;
  const sys::XdpSupport full{.native = true, .redirect = true};
  const dataplane::Device plain{.xdp = sys::XdpSupport{}};
  EXPECT_THAT(complaints("native", "echo", plain),
              ElementsAre(MatchesRegex("problem: eth0 .acme. has no native XDP.*auto.*")));
  EXPECT_THAT(complaints("auto", "echo", plain), IsEmpty());
  EXPECT_THAT(complaints("generic", "echo", plain),
              ElementsAre(MatchesRegex("warning: .*GRO off for all traffic.*auto.*")));
  EXPECT_THAT(complaints("auto", "echo", {.xdp = sys::XdpSupport{.native = true}}), IsEmpty());

  const auto queues = [&](unsigned rx, unsigned tx, sys::Link::Channels channels) {
    return dataplane::Device{{.queues = rx, .tx_queues = tx, .channels = channels}, full};
  };
  using enum sys::Link::Channels;
  EXPECT_THAT(complaints("auto", "echo", queues(8, 8, combined), 2),
              ElementsAre(HasSubstr("combined 2")));
  EXPECT_THAT(complaints("auto", "echo", queues(8, 8, separate), 2),
              ElementsAre(HasSubstr("rx 2 tx 2")));
  EXPECT_THAT(complaints("auto", "echo", queues(8, 8, fixed), 2), IsEmpty());
  EXPECT_THAT(complaints("auto", "kernel", queues(8, 8, combined), 2), IsEmpty());
}

TEST(Manual, EveryCommandHasExamplesThatParse) {
  for (const Command& command : commands()) {
    EXPECT_THAT(help_text(command.name),
                HasSubstr("Examples:\n  syngate " + std::string(command.name)));
    for (const std::string_view example : command.examples)
      EXPECT_EQ(typed(example).command, command.name);
  }
}

TEST(Manual, TheGuidesCommandsAndFilesParse) {
  for (const std::string page : {"guide.md", "fleet.md", "configuration.md"}) {
    std::istringstream lines(net::read_file(SOURCE_DIR "/docs/" + page));
    for (std::string line; std::getline(lines, line);) {
      if (line.starts_with("sudo syngate ")) EXPECT_NO_THROW(typed(line.substr(13))) << line;
      if (line != "```toml") continue;
      std::string file;
      while (std::getline(lines, line) && line != "```") file += line + '\n';
      if (!file.starts_with("interface")) file.insert(0, "interface = 'eth0'\n");
      EXPECT_THAT(config::parse(file, page).warnings, testing::IsEmpty());
    }
  }
}

TEST(Manual, TheReferencePagesAreTrue) {
  EXPECT_TRUE(net::read_file(SOURCE_DIR "/docs/commands.md") == markdown_reference())
      << "Run: build/syngate help --format markdown > docs/commands.md";
  EXPECT_TRUE(net::read_file(SOURCE_DIR "/docs/counters.md") == counter_reference())
      << "Run: build/syngate help --format counters > docs/counters.md";
}

}  // namespace
}  // namespace syngate::cli
