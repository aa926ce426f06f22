# $mark
#
# Build and test:  cmake -S . -B build && cmake --build build && build/${name}_self_test
# In a project:    add_subdirectory(this folder), and link to ${name}_controller
cmake_minimum_required(VERSION 3.13)
project(${name}_controller LANGUAGES C)

add_library(${name}_controller $sources)
set_target_properties(${name}_controller PROPERTIES OUTPUT_NAME $name)
target_compile_features(${name}_controller PUBLIC c_std_99)
target_include_directories(${name}_controller PUBLIC "$${CMAKE_CURRENT_SOURCE_DIR}")
if(NOT MSVC)
  target_link_libraries(${name}_controller PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release)
  endif()
  enable_testing()
  foreach(test $tests)
    add_executable(${name}_$${test} test/$${test}.c)
    target_link_libraries(${name}_$${test} ${name}_controller)
    add_test(NAME ${name}_$${test} COMMAND ${name}_$${test})
  endforeach()
endif()
