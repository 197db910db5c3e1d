cmake_minimum_required(VERSION 3.18...3.31)
project(matrl_fn LANGUAGES CXX)

option(MATRL_STRICT "Treat warnings as errors" OFF)
option(MATRL_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(MATRL_WIDE "Build the AVX-512 kernels, with their 64-byte vectors, from AVX2 instructions" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

add_library(settings INTERFACE)
target_include_directories(settings INTERFACE native)
# Never -ffast-math: the checks rely on NaN. Vectors alias the scalars that they are made of.
target_compile_options(settings INTERFACE
  -fno-math-errno -ffp-contract=fast -fno-strict-aliasing -Wall -Wextra -Wshadow -Wconversion
  $<$<BOOL:${MATRL_STRICT}>:-Werror>)
if(MATRL_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(settings INTERFACE ${sanitizers} -g1 -O1 -fno-omit-frame-pointer)
  target_link_options(settings INTERFACE ${sanitizers})
  target_compile_definitions(settings INTERFACE MATRL_SANITIZE)
endif()

# Narrowest first. Where several sets hold a copy of one standard library function, the linker keeps
# the first, which the processor must be able to run.
set(sets portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND sets avx2 avx512)
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl -mprefer-vector-width=512)
  target_compile_definitions(settings INTERFACE MATRL_X86)
  if(MATRL_WIDE)
    # The warning is that such vectors are passed otherwise than with AVX-512. None leaves its file.
    set(avx512_flags ${avx2_flags} -DMATRL_WIDE -Wno-psabi)
    target_compile_definitions(settings INTERFACE MATRL_AVX512_FROM_AVX2)
  endif()
endif()

add_library(common OBJECT
  native/instruction_sets.cpp native/program.cpp native/threads.cpp native/workspace.cpp)
target_link_libraries(common PRIVATE settings)
add_library(kernels STATIC $<TARGET_OBJECTS:common>)
foreach(set IN LISTS sets)
  add_library(${set} OBJECT native/kernels/kernels.cpp native/kernels/general.cpp)
  target_link_libraries(${set} PRIVATE settings)
  target_compile_definitions(${set} PRIVATE MATRL_SET=${set})
  target_compile_options(${set} PRIVATE ${${set}_flags})
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:${set}>)
endforeach()
find_package(Threads REQUIRED)
target_link_libraries(kernels PUBLIC settings Threads::Threads ${CMAKE_DL_LIBS})

if(SKBUILD)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
  find_package(nanobind CONFIG REQUIRED)
  # Installing strips it, unless told otherwise for a profiler or a sanitizer.
  nanobind_add_module(_native STABLE_ABI NB_SUPPRESS_WARNINGS NOSTRIP
    native/module.cpp native/direct_calls.cpp native/general_calls.cpp)
  target_link_libraries(_native PRIVATE kernels)
  # nanobind 3.1.0 uses this header without including it, and libc++ does not bring it in.
  get_target_property(linked _native LINK_LIBRARIES)
  list(FILTER linked INCLUDE REGEX "^nanobind")
  target_compile_options(${linked} PUBLIC "SHELL:-include cstdio")
  install(TARGETS _native LIBRARY DESTINATION matrl_schedules)
else()
  # Without Python, for a processor that can only be emulated.
  add_executable(selftest tests/native/selftest.cpp)
  target_link_libraries(selftest PRIVATE kernels)
endif()
