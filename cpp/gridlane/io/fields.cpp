#include "gridlane/io/fields.hpp"

#include <algorithm>
#include <limits>
#include <stdexcept>
#include <string>

#include "gridlane/io/decimal.hpp"

namespace gridlane::io {
namespace {

std::string_view trimmed(std::string_view field) {
  while (field.starts_with(' ') || field.starts_with('\t')) field.remove_prefix(1);
  while (field.ends_with(' ') || field.ends_with('\t')) field.remove_suffix(1);
  return field;
}

FieldKind classify(std::string_view field, double& value) {
  field = trimmed(field);
  if (field.size() >= 2 && field.front() == '"' && field.back() == '"') {
    field = trimmed(field.substr(1, field.size() - 2));
  }
  if (field.empty()) return kEmpty;
  const bool negative = field.front() == '-';
  if (negative || field.front() == '+') field.remove_prefix(1);

  const char* const first = field.data();
  const char* const last = first + field.size();
  const char* const mark = std::find_if_not(first, last, is_digit);
  const bool comma = mark != last && *mark == ',';
  const char* at = first;
  const std::optional<double> size = read_decimal(at, last, comma ? ',' : '.');
  if (!size || at != last) return kText;
  value = negative ? -*size : *size;
  if (mark == last || (!comma && *mark != '.')) return kNumber;
  const bool may_group = last - mark == 4 && mark != first && mark - first <= 3 && *first != '0' &&
                         std::all_of(mark + 1, last, is_digit);
  if (may_group) return comma ? kCommaOrGroup : kPointOrGroup;
  return comma ? kComma : kPoint;
}

// The offset just past the quote that closes the one at `at`. A doubled quote stands for itself.
std::size_t past_quotes(std::string_view text, std::size_t at, std::int64_t line) {
  while (at < text.size() && text[at] == '"') {
    at = text.find('"', at + 1);
    if (at == std::string_view::npos) {
      throw std::invalid_argument("line " + std::to_string(line) + ": a quote is never closed");
    }
    ++at;
  }
  return at;
}

}  // namespace

Fields split_fields(std::string_view text, char separator) {
  if (text.size() >= std::numeric_limits<std::uint32_t>::max())
    throw std::invalid_argument("it is too large");
  const auto ends_field = [separator](char letter) { return letter == separator || letter == '\n'; };
  const auto most = static_cast<std::size_t>(std::ranges::count_if(text, ends_field)) + 2;
  Fields fields;
  fields.values.reserve(most);
  fields.kinds.reserve(most);
  fields.starts.reserve(most);

  std::size_t at = 0;
  for (std::int64_t line = 1; at < text.size(); ++line) {
    fields.row_lines.push_back(line);
    std::int64_t width = 0;
    for (bool more = true; more; ++width, ++at) {
      const std::size_t start = at;
      while (at < text.size() && text[at] == ' ') ++at;
      if (at < text.size() && text[at] == '"') {
        at = past_quotes(text, at, line);
        line += std::ranges::count(text.substr(start, at - start), '\n');
      }
      while (at < text.size() && !ends_field(text[at])) ++at;
      double value = std::numeric_limits<double>::quiet_NaN();
      fields.kinds.push_back(classify(text.substr(start, at - start), value));
      fields.values.push_back(value);
      fields.starts.push_back(static_cast<std::uint32_t>(start));
      more = at < text.size() && text[at] == separator;
    }
    fields.row_widths.push_back(width);
  }
  fields.starts.push_back(static_cast<std::uint32_t>(at));
  return fields;
}

}  // namespace gridlane::io
