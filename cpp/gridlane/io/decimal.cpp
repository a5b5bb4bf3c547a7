#include "gridlane/io/decimal.hpp"

#include <charconv>
#include <locale>
#include <sstream>
#include <string>

namespace gridlane::io {
namespace {

std::optional<double> read_with_point(const char* first, const char* last) {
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

}  // namespace

std::optional<double> read_long_decimal(const char* first, const char* last, char mark) {
  if (mark == '.') return read_with_point(first, last);
  std::string text(first, last);
  std::ranges::replace(text, mark, '.');
  return read_with_point(text.data(), text.data() + text.size());
}

}  // namespace gridlane::io
