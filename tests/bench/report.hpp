// Figures, and the table and chart made from them.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

namespace syngate::bench {

/// One contender's samples, a sample a round.
struct Figure {
  std::string who;
  std::vector<double> samples;

  [[nodiscard]] double median() const;
  /// Half the width of the median's confidence interval. The true median lies beyond each end
  /// with a chance of 10% at most, by the sign test; three samples give their whole range.
  [[nodiscard]] double spread() const;
  /// Each sample less the same round's sample of `floor`.
  [[nodiscard]] Figure above(const Figure& floor) const;
  [[nodiscard]] Figure named(std::string name) const { return {std::move(name), samples}; }
};

struct Contender {
  std::string who;
  std::function<double()> sample;
};

/// How a row's result follows from its figures, and what it should be.
struct Target {
  enum class Result : unsigned char { own, difference, times, times_less };
  Result result = Result::times;
  std::optional<double> at_most;
  std::optional<double> at_least;
};

struct Row {
  std::string work;
  std::string unit;
  Figure own;
  std::optional<Figure> peer;
  Target target;
};

/// One group of bars in the chart.
struct Panel {
  std::string title;
  std::string unit;
  std::vector<Figure> bars;
};

class Report {
 public:
  explicit Report(bool quick) : quick_(quick) {}

  /// Chooses a size for the full run or the quick one.
  template <typename Size>
  [[nodiscard]] Size size(Size full, Size quick) const {
    return quick_ ? quick : full;
  }
  [[nodiscard]] unsigned rounds() const { return size(7U, 3U); }
  /// The contenders take turns in every round, so that drift in the machine meets all alike.
  /// `repeats` multiplies the rounds.
  [[nodiscard]] std::vector<Figure> measure(const std::vector<Contender>& contenders,
                                            unsigned repeats = 1) const;

  /// The table is Markdown, and each row is printed as it is added.
  static void print_heading();
  static void add(const Row& row);
  void add(Panel panel) { panels_.push_back(std::move(panel)); }
  [[nodiscard]] const std::vector<Panel>& panels() const { return panels_; }

 private:
  bool quick_;
  std::vector<Panel> panels_;
};

/// Three significant digits, or all digits before the point.
std::string number(double value);

/// An SVG picture of horizontal bars.
std::string draw_chart(const std::vector<Panel>& panels);

/// Ends a group whose traffic was not what it should be.
void require(bool holds, const std::string& otherwise);

}  // namespace syngate::bench
