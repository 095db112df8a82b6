// The Grafana dashboard's queries, put to a real Prometheus that scrapes the daemon.
#include <regex>

#include "net/load.hpp"
#include "support.hpp"

namespace syngate::operation {
namespace {

class Prometheus {
 public:
  explicit Prometheus(const net::Namespace& host) : host_(host), process_(host, command()) {}

  /// The series that a query gives, with the variables as Grafana sets them for "All".
  [[nodiscard]] json query(std::string text) const {
    text = std::regex_replace(text, std::regex(R"(\$(instance|service))"), ".*");
    text = std::regex_replace(text, std::regex(R"(\$__rate_interval)"), "5m");
    const auto outcome = host_.exec({"curl", "-sf", "--noproxy", "*", "--data-urlencode",
                                     "query=" + text, "http://127.0.0.1:9090/api/v1/query"});
    return outcome.status == 0 ? json::parse(outcome.out)["data"]["result"] : json::array();
  }

 private:
  [[nodiscard]] std::vector<std::string> command() const {
    net::write_file(folder_ / "prometheus.yml",
                    "scrape_configs: [{job_name: syngate, scrape_interval: 1s,"
                    " static_configs: [{targets: ['127.0.0.1:9464']}]}]\n");
    return {"prometheus", "--config.file=" + folder_ / "prometheus.yml",
            "--storage.tsdb.path=" + folder_ / "data", "--web.listen-address=127.0.0.1:9090"};
  }

  const net::Namespace& host_;
  net::TempDir folder_;
  net::Process process_;
};

double total_of(const json& series) {
  double total = 0;
  for (const json& one : series) total += std::stod(one["value"][1].get<std::string>());
  return total;
}

TEST(Dashboard, EveryQueryGivesSeriesWithTheLabelsOfItsLegend) {
  const net::Network network;
  const Daemon daemon(network.server,
                      "metrics = '127.0.0.1:9464'\n" + echo_service + "syn_cookies = 'always'\n" +
                          "[[service]]\nname = 'relay'\nlisten = ':8'\nbackend = '127.0.0.1:7'\n");
  const Prometheus prometheus(network.server);
  const auto has_scraped = [&](const std::string& condition) {
    return eventually([&] { return !prometheus.query(condition).empty(); });
  };
  ASSERT_TRUE(has_scraped("syngate_build_info"));
  EXPECT_EQ(Socket::connect(network.client, echo_address, {.mptcp = true}).echo("a"), "a");
  net::Load(network, {.kind = net::LoadKind::ack, .port = 7, .count = 10}).wait();
  ASSERT_TRUE(
      has_scraped("syngate_gate_packets_total{reason='bad_cookie'} >= 10 and on() "
                  "syngate_engine_mptcp_opened_total > 0"));

  const json dashboard = json::parse(net::read_file(SOURCE_DIR "/packaging/dashboard.json"));
  std::map<std::string, double> totals;
  for (const json& panel : dashboard["panels"]) {
    for (const json& target : panel.value("targets", json::array())) {
      SCOPED_TRACE(target.dump());
      const json series = prometheus.query(target["expr"]);
      ASSERT_FALSE(series.empty());
      totals[panel["title"]] += total_of(series);
      const std::string legend = target.value("legendFormat", "");
      if (legend.starts_with("{{")) {
        EXPECT_TRUE(series[0]["metric"].contains(legend.substr(2, legend.size() - 4)));
      }
    }
  }
  EXPECT_EQ(totals.at("Nodes"), 1);
  EXPECT_EQ(totals.at("Stateless services"), 1);
  EXPECT_EQ(totals.at("Links down"), 0);
  EXPECT_EQ(totals.at("Frames lost by workers"), 0);
  for (const char* const title : {"SYNs answered with a cookie", "Clients admitted",
                                  "Drops at the gate", "MPTCP in the engine"}) {
    EXPECT_GT(totals.at(title), 0) << title;
  }

  for (const json& variable : dashboard["templating"]["list"]) {
    if (variable["type"] != "query") continue;
    const std::string query = variable["query"];
    std::smatch parts;
    ASSERT_TRUE(std::regex_match(query, parts, std::regex(R"(label_values\((.*), (\w+)\))")));
    EXPECT_TRUE(prometheus.query(parts[1]).at(0)["metric"].contains(parts[2].str())) << query;
  }
}

}  // namespace
}  // namespace syngate::operation
