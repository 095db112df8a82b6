file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(test_sim STATIC ${sources})
target_include_directories(test_sim PUBLIC ..)
set_target_properties(test_sim PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

# The simulator always runs the checks of wire/check.hpp. Where NDEBUG leaves them out of the
# product, it gets a second copy of the protocol code, which comes first in the link.
string(TOUPPER "${CMAKE_BUILD_TYPE}" build_type)
if(CMAKE_CXX_FLAGS_${build_type} MATCHES "NDEBUG" AND NOT SYNGATE_SANITIZE)
  add_library(checked_engine STATIC)
  foreach(module IN ITEMS wire tcp mptcp engine)
    file(GLOB sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/controller/${module}/*.cpp)
    set_source_files_properties(${sources} PROPERTIES UNITY_GROUP ${module})
    target_sources(checked_engine PRIVATE ${sources})
  endforeach()
  set_target_properties(checked_engine PROPERTIES
    UNITY_BUILD ON UNITY_BUILD_MODE GROUP EXPORT_COMPILE_COMMANDS OFF)
  target_compile_definitions(checked_engine PUBLIC SYNGATE_CHECKS)
  target_link_libraries(checked_engine PUBLIC syngate_engine PRIVATE syngate_mptcp OpenSSL::Crypto)
  target_link_libraries(test_sim PUBLIC checked_engine)
endif()
target_link_libraries(test_sim PUBLIC test_frames syngate_engine)
