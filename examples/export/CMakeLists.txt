# In this folder:
#
#     cem-torch export Pendulum-v1 generated
#     cmake -B build && cmake --build build && build/swing_up

cmake_minimum_required(VERSION 3.13)
project(swing_up C)

add_library(planner STATIC generated/planner.c)
target_include_directories(planner PUBLIC generated)
target_compile_options(planner PRIVATE -std=c11 -O2 -ffp-contract=fast -fno-math-errno)
if(NOT CMAKE_CROSSCOMPILING)
  target_compile_options(planner PRIVATE -march=native)
endif()
target_link_libraries(planner PUBLIC m)

add_executable(swing_up main.c)
target_link_libraries(swing_up planner)
