pkg_check_modules(MNL REQUIRED IMPORTED_TARGET GLOBAL libmnl)
syngate_module(sys PUBLIC syngate_wire fmt::fmt PkgConfig::MNL Threads::Threads)
