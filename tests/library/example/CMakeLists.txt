cmake_minimum_required(VERSION 3.25)
project(shout LANGUAGES CXX)

find_package(syngate 0.1 REQUIRED)
add_executable(shout shout.cpp)
target_link_libraries(shout PRIVATE syngate::syngate)
