// What every binding file shares: checked arrays, and the bridge for progress and Ctrl-C.
#pragma once

#include <pybind11/gil_safe_call_once.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <chrono>
#include <initializer_list>
#include <span>
#include <stdexcept>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

#include "gridlane/parallel/threads.hpp"

namespace gridlane::bindings {

namespace py = pybind11;
using namespace pybind11::literals;

// Converted on entry to the right type, alignment and strides, by a copy where need be.
template <class T>
using Array =
    py::array_t<T, py::array::c_style | py::array::forcecast | py::detail::npy_api::NPY_ARRAY_ALIGNED_>;

constexpr py::ssize_t kAnyLength = -1;

// The array's values, once its shape is known to be `shape`. std::invalid_argument becomes InputError.
template <class T>
std::span<const T> checked(const Array<T>& array, const char* name,
                           std::initializer_list<py::ssize_t> shape) {
  const auto fits = [](py::ssize_t wanted, py::ssize_t given) {
    return wanted == kAnyLength || wanted == given;
  };
  if (array.ndim() != std::ssize(shape) || !std::equal(shape.begin(), shape.end(), array.shape(), fits)) {
    throw std::invalid_argument(std::string(name) + " has the wrong shape");
  }
  return {array.data(), static_cast<std::size_t>(array.size())};
}

template <class T>
std::span<T> values(Array<T>& array) {
  return {array.mutable_data(), static_cast<std::size_t>(array.size())};
}

template <class T>
Array<T> to_array(const std::vector<T>& items) {
  return Array<T>(std::ssize(items), items.data());
}

// A string literal as Python's string, which would cost more to make and hash anew than to use.
inline py::handle interned(const char* literal) {
  static std::unordered_map<const char*, py::handle> known;  // guarded by the GIL
  py::handle& text = known[literal];
  if (!text) text = PyUnicode_InternFromString(literal);
  if (!text) throw py::error_already_set();
  return text;
}

// An object with these attributes, which pickles: fields("status"_a = status, "voltage"_a = voltage).
template <class... Named>
py::object fields(const Named&... named) {
  PYBIND11_CONSTINIT static py::gil_safe_call_once_and_store<py::object> type;
  const auto find = [] { return py::module_::import("types").attr("SimpleNamespace"); };
  py::object result = type.call_once_and_store_result(find).get_stored()();
  (py::setattr(result, interned(named.name), named.value), ...);
  return result;
}

// While Python shuts down, it ends a daemon thread that asks for the GIL by unwinding its stack, which C++
// cannot survive. Such a thread sleeps instead until the process ends, as it does by itself from Python 3.14
// on.
template <class Take>
void take_gil(const Take& take) noexcept {
  try {
    take();
  } catch (...) {
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

class WithoutGil {
 public:
  WithoutGil() = default;
  WithoutGil(const WithoutGil&) = delete;
  WithoutGil& operator=(const WithoutGil&) = delete;
  ~WithoutGil() {
    take_gil([this] { PyEval_RestoreThread(thread_); });
  }

 private:
  PyThreadState* thread_ = PyEval_SaveThread();
};

class WithGil {
 public:
  WithGil() {
    take_gil([this] { before_ = PyGILState_Ensure(); });
  }
  WithGil(const WithGil&) = delete;
  WithGil& operator=(const WithGil&) = delete;
  ~WithGil() { PyGILState_Release(before_); }

 private:
  PyGILState_STATE before_{};
};

// For use while the GIL is released. `progress` is None or takes the count done; it must outlive the result.
inline Execution execution(int threads, py::handle progress = {}) {
  return {std::max(threads, 1), [progress](std::size_t done) {
            const WithGil gil;
            if (PyErr_CheckSignals() != 0) throw py::error_already_set();
            if (progress && !progress.is_none()) progress(done);
          }};
}

void bind_files(py::module_ module);
void bind_search(py::module_ module);
void bind_detection(py::module_ module);
void bind_bounds(py::module_ module);
void bind_feeder(py::module_ module);
void bind_opf(py::module_ module);

}  // namespace gridlane::bindings
