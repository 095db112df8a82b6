add_library(test_frames STATIC frames.cpp options.cpp)
target_include_directories(test_frames PUBLIC ..)
target_link_libraries(test_frames PUBLIC syngate_wire)
