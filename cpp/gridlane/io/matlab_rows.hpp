// The bulk of a case file: rows of a matrix or cell array that hold nothing but literals.
// Each scan stops before the first row that needs an evaluator, and leaves that row to the caller.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>
#include <vector>

namespace gridlane::io {

struct NumberRows {
  std::vector<double> values;        // row by row
  std::vector<std::int64_t> starts;  // where each row begins in the text
  std::size_t width = 0;
  std::size_t end = 0;
};

struct TextRows {
  std::vector<std::string_view> values;
  std::size_t end = 0;
};

// Rows of equally many numbers.
NumberRows scan_number_rows(std::string_view text, std::size_t start);

// Rows of one quoted text each.
TextRows scan_text_rows(std::string_view text, std::size_t start);

}  // namespace gridlane::io
