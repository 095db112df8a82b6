#include <fmt/core.h>

#include <algorithm>

#include "report.hpp"

namespace syngate::bench {
namespace {

constexpr int chart_width = 720;
constexpr int bars_left = 230;
constexpr int longest_bar = 390;
constexpr int line_height = 24;

/// Draws from `top` down, and moves `top` below what it drew.
std::string draw_panel(const Panel& panel, int& top) {
  top += line_height + 8;
  std::string svg =
      fmt::format("<text x='16' y='{}' font-weight='600'>{}</text>\n", top, panel.title);
  double largest = 0;
  for (const Figure& bar : panel.bars) largest = std::max(largest, bar.median());
  for (const Figure& bar : panel.bars) {
    top += line_height;
    const double length = std::max(1.0, bar.median() / largest * longest_bar);
    svg += fmt::format(
        "<text x='{}' y='{}' text-anchor='end'>{}</text>"
        "<rect x='{}' y='{}' width='{:.0f}' height='16' rx='2' fill='{}'/>"
        "<text x='{:.0f}' y='{}'>{} {}</text>\n",
        bars_left - 10, top, bar.who, bars_left, top - 13, length,
        bar.who.starts_with("syngate") ? "#0969da" : "#afb8c1", bars_left + length + 8, top,
        number(bar.median()), panel.unit);
  }
  return svg;
}

}  // namespace

std::string draw_chart(const std::vector<Panel>& panels) {
  int height = 0;
  std::string body;
  for (const Panel& panel : panels) body += draw_panel(panel, height);
  return fmt::format(
      "<svg xmlns='http://www.w3.org/2000/svg' width='{0}' height='{1}' viewBox='0 0 {0} {1}' "
      "font-family='sans-serif' font-size='14' fill='#1f2328' role='img'>\n"
      "<title>syngate beside its peers on veth</title>\n"
      "<rect width='{0}' height='{1}' rx='6' fill='#ffffff'/>\n{2}</svg>\n",
      chart_width, height + line_height, body);
}

}  // namespace syngate::bench
