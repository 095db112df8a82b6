find_package(nlohmann_json REQUIRED)
syngate_module(cli PUBLIC syngate_daemon PRIVATE Boost::program_options nlohmann_json::nlohmann_json)

add_executable(syngate main.cpp)
target_link_libraries(syngate PRIVATE syngate_cli)
target_link_options(syngate PRIVATE ${SYNGATE_LTO} -pie LINKER:-z,relro,-z,now)
add_custom_command(TARGET syngate POST_BUILD
  COMMAND syngate help --format man > ${PROJECT_BINARY_DIR}/syngate.8
  COMMAND syngate help --format bash > ${PROJECT_BINARY_DIR}/syngate.bash)
