syngate_test(library_test LABEL integration LINK syngate::syngate test_net)
set(example_flags "-Wall -Wextra -Wno-missing-field-initializers -Werror")
if(SYNGATE_SANITIZE)
  string(APPEND example_flags " -fsanitize=${SYNGATE_SANITIZE}")
endif()
target_compile_definitions(library_test PRIVATE
  CMAKE_PROGRAM="${CMAKE_COMMAND}" BUILD_FOLDER="${PROJECT_BINARY_DIR}"
  EXAMPLE_FOLDER="${CMAKE_CURRENT_SOURCE_DIR}/example"
  EXAMPLE_COMPILER="${CMAKE_CXX_COMPILER}" EXAMPLE_FLAGS="${example_flags}")
