# Compiler settings, and the functions that turn a folder into a target.

add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wsign-conversion
                    -Wimplicit-fallthrough -Wno-missing-field-initializers -Werror
                    -fstack-protector-strong)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
if(SYNGATE_SANITIZE)
  # The vptr check opens a pipe, and so raises a false alarm when a test uses up the descriptors.
  add_compile_options(-fsanitize=${SYNGATE_SANITIZE} -fno-sanitize=vptr -fno-sanitize-recover=all
                      -fno-omit-frame-pointer -g1 -O1 -D_GLIBCXX_ASSERTIONS -DSYNGATE_CHECKS)
  add_link_options(-fsanitize=${SYNGATE_SANITIZE})
endif()

# The packet path crosses many small functions, so the program and the library are optimised as a
# whole. Its objects also hold machine code, which the tests link without that delay.
if(CMAKE_BUILD_TYPE STREQUAL "Release" AND NOT SYNGATE_SANITIZE)
  set(SYNGATE_LTO -flto -ffat-lto-objects)
endif()
set(SYNGATE_PACKET_PATH wire tcp mptcp engine xsk apps runtime)

# Adds every folder below `parent` that has a CMakeLists.txt.
function(syngate_add_subdirectories parent)
  file(GLOB lists CONFIGURE_DEPENDS ${parent}/*/CMakeLists.txt)
  foreach(list IN LISTS lists)
    cmake_path(GET list PARENT_PATH folder)
    add_subdirectory(${folder})
  endforeach()
endfunction()

# syngate_module(NAME [PUBLIC targets...] [PRIVATE targets...])
#
# Makes the static library syngate_NAME from the current folder. Its headers are visible as
# "NAME/header.hpp" only to targets that link it, so an include against the layering fails.
function(syngate_module name)
  cmake_parse_arguments(ARG "" "" "PUBLIC;PRIVATE" ${ARGN})
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  set(view ${PROJECT_BINARY_DIR}/modules/${name})
  file(MAKE_DIRECTORY ${view})
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${view}/${name} SYMBOLIC)
  add_library(syngate_${name} STATIC ${sources})
  target_include_directories(syngate_${name} PUBLIC
    $<BUILD_INTERFACE:${view}> $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
  if(name IN_LIST SYNGATE_PACKET_PATH)
    target_compile_options(syngate_${name} PRIVATE ${SYNGATE_LTO})
  endif()
  target_link_libraries(syngate_${name} PUBLIC ${ARG_PUBLIC} PRIVATE ${ARG_PRIVATE})
endfunction()

# Every test program that runs without root.
add_custom_target(unit_tests)

# syngate_test(NAME LABEL label [NEEDS_ROOT filter] [LINK targets...])
#
# Makes the GoogleTest program NAME from the current folder's *.cpp files. They compile in
# batches, which saves parsing GoogleTest for each, so file-local names must differ in a folder.
# The tests that match the GoogleTest filter NEEDS_ROOT get the label "integration" instead.
function(syngate_test name)
  cmake_parse_arguments(ARG "" "LABEL;NEEDS_ROOT" "LINK" ${ARGN})
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  add_executable(${name} ${sources})
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
  if(NOT CMAKE_UNITY_BUILD)
    set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 6)
  endif()
  target_compile_options(${name} PRIVATE -O0)
  target_link_libraries(${name} PRIVATE ${ARG_LINK} GTest::gmock GTest::gtest_main)
  set(discovery DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60)
  if(ARG_NEEDS_ROOT)
    gtest_discover_tests(${name} ${discovery} TEST_FILTER ${ARG_NEEDS_ROOT}
                         PROPERTIES LABELS integration)
    list(APPEND discovery TEST_FILTER -${ARG_NEEDS_ROOT})
  endif()
  gtest_discover_tests(${name} ${discovery} PROPERTIES LABELS ${ARG_LABEL})
  if(ARG_LABEL MATCHES "^(unit|sim)$")
    add_dependencies(unit_tests ${name})
  endif()
endfunction()
