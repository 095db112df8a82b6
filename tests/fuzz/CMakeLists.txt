# One libFuzzer program, which only scripts/fuzz.sh builds. The sources under test are compiled
# again with coverage and sanitizers, one unit for each folder. Their objects come first in the
# link, so the ordinary libraries supply only the rest.
set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)

add_library(fuzzed OBJECT EXCLUDE_FROM_ALL)
foreach(pattern IN ITEMS wire/* tcp/* mptcp/* engine/* config/* keys/* apps/http* apps/stream_session
                         daemon/request daemon/cache_store kernel/journal)
  file(GLOB sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/controller/${pattern}.cpp)
  cmake_path(GET pattern PARENT_PATH folder)
  set_source_files_properties(${sources} PROPERTIES UNITY_GROUP ${folder})
  target_sources(fuzzed PRIVATE ${sources})
endforeach()
find_package(nlohmann_json REQUIRED)
find_package(tomlplusplus REQUIRED)
set_target_properties(fuzzed PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_MODE GROUP EXPORT_COMPILE_COMMANDS OFF)
target_compile_options(fuzzed PRIVATE -fsanitize=fuzzer-no-link PUBLIC ${sanitizers} -O1 -g1)
target_compile_definitions(fuzzed PUBLIC _GLIBCXX_ASSERTIONS SYNGATE_CHECKS)
target_link_libraries(fuzzed PUBLIC syngate_daemon syngate_mptcp
  PRIVATE nlohmann_json::nlohmann_json tomlplusplus::tomlplusplus OpenSSL::Crypto)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(fuzzer EXCLUDE_FROM_ALL ${sources})
set_target_properties(fuzzer PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
target_link_options(fuzzer PRIVATE ${sanitizers} -fsanitize=fuzzer)
target_link_libraries(fuzzer PRIVATE fuzzed test_sim)
