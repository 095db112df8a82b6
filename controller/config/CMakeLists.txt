find_package(tomlplusplus REQUIRED)
syngate_module(config PUBLIC syngate_engine PRIVATE syngate_sys tomlplusplus::tomlplusplus)
