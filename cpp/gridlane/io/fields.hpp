// Splits CSV text into fields, and reads those that are plain numbers.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

namespace gridlane::io {

// The same numbers as gridlane.io.tables.cells.Kind.
enum FieldKind : std::uint8_t {
  kEmpty,
  kText,
  kNumber,
  kPoint,         // 12.5
  kComma,         // 12,5
  kPointOrGroup,  // 1.250, which may mean 1250
  kCommaOrGroup,  // 1,250
};

struct Fields {
  std::vector<double> values;  // NaN for text; a mark counts as the decimal mark
  std::vector<std::uint8_t> kinds;
  std::vector<std::uint32_t> starts;  // one more than the fields; each ends one byte before the next
  std::vector<std::int64_t> row_widths;
  std::vector<std::int64_t> row_lines;
};

// Throws std::invalid_argument if a quote is never closed.
Fields split_fields(std::string_view text, char separator);

}  // namespace gridlane::io
