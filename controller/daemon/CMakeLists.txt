include(${PROJECT_SOURCE_DIR}/cmake/Bpf.cmake)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
pkg_check_modules(CAP REQUIRED IMPORTED_TARGET libcap)
syngate_module(daemon
  PUBLIC syngate_keys syngate_runtime syngate_dataplane syngate_kernel
  PRIVATE nlohmann_json::nlohmann_json PkgConfig::PROMETHEUS PkgConfig::CAP)
target_compile_definitions(syngate_daemon PUBLIC SYNGATE_VERSION="${PROJECT_VERSION}")
syngate_embed_bpf(syngate_daemon local)
