// Correctly rounded decimal numbers, whatever the locale.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>

namespace gridlane::io {

inline bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }

// The general case. Empty if the number is out of range.
std::optional<double> read_long_decimal(const char* first, const char* last, char mark);

// An unsigned number such as 12, .5 or 1.5e-3, with `mark` for its point. Moves `at` past it.
inline std::optional<double> read_decimal(const char*& at, const char* last, char mark = '.') {
  static constexpr std::array<double, 23> kPowersOfTen = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                                          1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                                          1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
  constexpr std::ptrdiff_t kExactDigits = 15;
  constexpr int kLargestExponent = 9999;

  const char* first = at;
  std::uint64_t mantissa = 0;
  const auto take = [&](char letter) {
    const bool found = at < last && *at == letter;
    at += found;
    return found;
  };
  const auto append_digits = [&] {
    const char* begin = at;
    for (; at < last && is_digit(*at); ++at)
      mantissa = (mantissa * 10) + static_cast<std::uint64_t>(*at - '0');
    return at - begin;
  };
  const std::ptrdiff_t whole = append_digits();
  const std::ptrdiff_t decimals = take(mark) ? append_digits() : 0;
  if (whole + decimals == 0) return std::nullopt;

  std::ptrdiff_t scale = decimals;
  if (take('e') || take('E')) {
    const bool negative = take('-');
    if (!negative) take('+');
    if (at == last || !is_digit(*at)) return std::nullopt;
    int exponent = 0;
    for (; at < last && is_digit(*at); ++at)
      exponent = std::min((exponent * 10) + (*at - '0'), kLargestExponent);
    scale += negative ? exponent : -exponent;
  }
  if (whole + decimals > kExactDigits || scale < 0 || scale >= std::ssize(kPowersOfTen)) {
    return read_long_decimal(first, at, mark);
  }
  // A mantissa and a power of ten that are both exact give a correctly rounded quotient (Clinger, 1990).
  const auto value = static_cast<double>(static_cast<std::int64_t>(mantissa));
  return scale == 0 ? value : value / kPowersOfTen[static_cast<std::size_t>(scale)];
}

}  // namespace gridlane::io
