#include "gridlane/io/matlab_rows.hpp"

#include <algorithm>
#include <limits>
#include <optional>

#include "gridlane/io/decimal.hpp"

namespace gridlane::io {
namespace {

bool is_blank(char letter) { return letter == ' ' || letter == '\t'; }
bool ends_row(char letter) { return letter == ';' || letter == '\n' || letter == '%'; }

class Cursor {
 public:
  Cursor(std::string_view text, std::size_t start)
      : first_(text.data()), last_(first_ + text.size()), at_(first_ + std::min(start, text.size())) {}

  [[nodiscard]] std::size_t offset() const { return static_cast<std::size_t>(at_ - first_); }
  [[nodiscard]] char peek() const { return at_ < last_ ? *at_ : '\0'; }

  bool take(char letter) {
    const bool found = peek() == letter;
    at_ += found ? 1 : 0;
    return found;
  }

  void skip_blanks() {
    while (is_blank(peek())) ++at_;
  }

  // Stops at what may open a block comment.
  void skip_to_row() {
    for (char letter = peek(); is_blank(letter) || ends_row(letter); letter = peek()) {
      if (rest().starts_with("%{")) return;
      at_ = letter == '%' ? std::find(at_, last_, '\n') : at_ + 1;
    }
  }

  std::optional<double> number() {
    const bool negative = take('-');
    if (!negative) take('+');
    const std::optional<double> size =
        is_digit(peek()) || peek() == '.' ? read_decimal(at_, last_) : named_number();
    if (!size) return std::nullopt;
    return negative ? -*size : *size;
  }

  std::optional<std::string_view> quoted() {
    if (!take('\'')) return std::nullopt;
    const char* begin = at_;
    while (at_ < last_ && *at_ != '\'' && *at_ != '\n') ++at_;
    const std::string_view value(begin, at_);
    if (!take('\'')) return std::nullopt;
    return value;
  }

 private:
  [[nodiscard]] std::string_view rest() const { return {at_, last_}; }

  std::optional<double> named_number() {
    const std::string_view name = rest().substr(0, 3);
    at_ += name.size();
    if (name == "Inf" || name == "inf") return std::numeric_limits<double>::infinity();
    if (name == "NaN" || name == "nan") return std::numeric_limits<double>::quiet_NaN();
    return std::nullopt;
  }

  const char* first_;
  const char* last_;
  const char* at_;
};

bool append_row(Cursor& cursor, std::vector<double>& values) {
  while (const std::optional<double> value = cursor.number()) {
    values.push_back(*value);
    const std::size_t after = cursor.offset();
    cursor.skip_blanks();
    if (cursor.take(',')) cursor.skip_blanks();
    if (ends_row(cursor.peek()) || cursor.peek() == ']') return true;
    if (cursor.offset() == after) return false;  // 1-2 is one element
  }
  return false;
}

}  // namespace

NumberRows scan_number_rows(std::string_view text, std::size_t start) {
  Cursor cursor(text, start);
  NumberRows rows;
  while (true) {
    cursor.skip_to_row();
    rows.end = cursor.offset();
    const std::size_t before = rows.values.size();
    if (!append_row(cursor, rows.values) || (before > 0 && rows.values.size() - before != rows.width)) {
      rows.values.resize(before);
      return rows;
    }
    rows.width = rows.values.size() - before;
    rows.starts.push_back(static_cast<std::int64_t>(rows.end));
  }
}

TextRows scan_text_rows(std::string_view text, std::size_t start) {
  Cursor cursor(text, start);
  TextRows rows;
  while (true) {
    cursor.skip_to_row();
    rows.end = cursor.offset();
    const std::optional<std::string_view> value = cursor.quoted();
    cursor.skip_blanks();
    if (!value || !(ends_row(cursor.peek()) || cursor.peek() == '}')) return rows;
    rows.values.push_back(*value);
  }
}

}  // namespace gridlane::io
