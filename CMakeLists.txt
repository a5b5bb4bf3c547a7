cmake_minimum_required(VERSION 3.20...4.1)
project(gridlane LANGUAGES CXX)

option(GRIDLANE_PYTHON "Build the Python extension" ON)
option(GRIDLANE_WERROR "Treat warnings as errors" OFF)
option(GRIDLANE_PORTABLE "Build only the kernels that run on any processor" OFF)
set(GRIDLANE_SANITIZE "" CACHE STRING "Sanitizers, such as address,undefined or thread")

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "The kernels use vector extensions: build with Clang (CMAKE_ARGS=\"-T ClangCL\").")
endif()
if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)  # pip and the checks use unity builds, so private names must be unique

find_package(Threads REQUIRED)
if(GRIDLANE_PYTHON)
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
endif()

# Eigen: the system's, or else the headers in the cmeel-eigen wheel.
if(Python_EXECUTABLE)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import sys; print(';'.join(p + '/cmeel.prefix/include' for p in sys.path if p), end='')"
    OUTPUT_VARIABLE wheel_includes)
endif()
find_path(EIGEN_INCLUDE_DIR Eigen/SparseLU PATHS ${wheel_includes} PATH_SUFFIXES eigen3 NO_CACHE REQUIRED)

add_library(gridlane_options INTERFACE)
target_include_directories(gridlane_options INTERFACE cpp)
target_include_directories(gridlane_options SYSTEM INTERFACE "${EIGEN_INCLUDE_DIR}")
target_compile_definitions(gridlane_options INTERFACE EIGEN_MPL2_ONLY)
target_link_libraries(gridlane_options INTERFACE Threads::Threads)
if(MSVC)
  target_compile_options(gridlane_options INTERFACE /W3 /clang:-ffp-contract=fast)
else()
  target_compile_options(gridlane_options INTERFACE -Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast)
endif()
# Complex products need not rescue infinities: they end as NaN, which is never success.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  target_compile_options(gridlane_options INTERFACE -fcx-limited-range)
  # Keeps structures of several vectors in registers.
  set(kernel_options --param=sra-max-scalarization-size-Ospeed=1024)
endif()
if(GRIDLANE_WERROR)
  target_compile_options(gridlane_options INTERFACE -Werror)
endif()
if(GRIDLANE_SANITIZE)
  target_compile_options(gridlane_options INTERFACE -fsanitize=${GRIDLANE_SANITIZE} -fno-sanitize-recover=all -g1)
  target_link_options(gridlane_options INTERFACE -fsanitize=${GRIDLANE_SANITIZE})
endif()

file(GLOB_RECURSE core_sources CONFIGURE_DEPENDS cpp/gridlane/*.cpp)
set(kernel_sources ${core_sources})
list(FILTER kernel_sources INCLUDE REGEX "_kernels\\.cpp$")
list(FILTER core_sources EXCLUDE REGEX "_kernels\\.cpp$")
add_library(gridlane STATIC ${core_sources})
target_link_libraries(gridlane PUBLIC gridlane_options)
if(GRIDLANE_SANITIZE MATCHES address)
  # Without inlining, each of Eigen's many small calls sets up a guarded stack frame.
  target_compile_options(gridlane PRIVATE -O1)
endif()

# Each *_kernels.cpp is compiled once per vector width; see parallel/target.hpp.
set(vector_bits 128)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64"
   AND NOT GRIDLANE_PORTABLE)
  list(APPEND vector_bits 256 512)
  target_compile_definitions(gridlane_options INTERFACE GRIDLANE_X86)
endif()
# Tuning only: it lets the compiler copy whole vectors, and enables no instruction.
if(NOT MSVC)
  set(tuning_256 -mtune=haswell)
  set(tuning_512 -mtune=skylake-avx512 -mprefer-vector-width=512)
endif()
foreach(bits IN LISTS vector_bits)
  add_library(gridlane_${bits} OBJECT ${kernel_sources})
  target_compile_definitions(gridlane_${bits} PRIVATE GRIDLANE_VECTOR_BITS=${bits})
  target_compile_options(gridlane_${bits} PRIVATE ${kernel_options} ${tuning_${bits}})
  target_link_libraries(gridlane_${bits} PRIVATE gridlane_options)
  target_sources(gridlane PRIVATE $<TARGET_OBJECTS:gridlane_${bits}>)
endforeach()

if(GRIDLANE_PYTHON)
  find_package(pybind11 CONFIG REQUIRED)
  file(GLOB binding_sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)
  pybind11_add_module(_core NO_EXTRAS ${binding_sources})
  target_link_libraries(_core PRIVATE gridlane)
  # The bindings hold no loops, and most of their compile time goes into pybind11's headers.
  set_target_properties(_core PROPERTIES UNITY_BUILD ON)
  if(NOT MSVC AND NOT GRIDLANE_SANITIZE)
    target_compile_options(_core PRIVATE -O1)
  endif()
  install(TARGETS _core DESTINATION gridlane)
endif()
