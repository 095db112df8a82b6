pkg_check_modules(LIBXDP REQUIRED IMPORTED_TARGET GLOBAL libxdp)
syngate_module(xsk PUBLIC syngate_sys PkgConfig::LIBXDP)
