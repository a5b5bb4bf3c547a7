#include "gridlane/io/matlab_rows.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <limits>
#include <locale>
#include <optional>
#include <sstream>
#include <string>

namespace gridlane::io {
namespace {

constexpr std::array<double, 23> kPowersOfTen = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                                 1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                                 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
constexpr std::ptrdiff_t kExactDigits = 15;
constexpr int kLargestExponent = 9999;

bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }
bool is_blank(char letter) { return letter == ' ' || letter == '\t'; }
bool ends_row(char letter) { return letter == ';' || letter == '\n' || letter == '%'; }

std::optional<double> rounded_correctly(const char* first, const char* last) {
  double value = 0;
#ifdef __cpp_lib_to_chars
  if (std::from_chars(first, last, value).ec != std::errc()) return std::nullopt;
#else
  std::istringstream stream(std::string(first, last));
  stream.imbue(std::locale::classic());
  if (!(stream >> value)) return std::nullopt;
#endif
  return value;
}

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
    const std::optional<double> size = is_digit(peek()) || peek() == '.' ? decimal() : named_number();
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

  std::ptrdiff_t append_digits(std::uint64_t& mantissa) {
    const char* begin = at_;
    for (; is_digit(peek()); ++at_) mantissa = (mantissa * 10) + static_cast<std::uint64_t>(*at_ - '0');
    return at_ - begin;
  }

  // A mantissa and a power of ten that are both exact give a correctly rounded quotient (Clinger, 1990).
  std::optional<double> decimal() {
    const char* begin = at_;
    std::uint64_t mantissa = 0;
    const std::ptrdiff_t whole = append_digits(mantissa);
    const std::ptrdiff_t decimals = take('.') ? append_digits(mantissa) : 0;
    if (whole + decimals == 0) return std::nullopt;
    std::ptrdiff_t scale = decimals;
    if (take('e') || take('E')) {
      const bool negative = take('-');
      if (!negative) take('+');
      if (!is_digit(peek())) return std::nullopt;
      int exponent = 0;
      for (; is_digit(peek()); ++at_) exponent = std::min((exponent * 10) + (*at_ - '0'), kLargestExponent);
      scale += negative ? exponent : -exponent;
    }
    if (whole + decimals > kExactDigits || scale < 0 || scale >= std::ssize(kPowersOfTen)) {
      return rounded_correctly(begin, at_);
    }
    const auto value = static_cast<double>(static_cast<std::int64_t>(mantissa));
    return scale == 0 ? value : value / kPowersOfTen[static_cast<std::size_t>(scale)];
  }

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
