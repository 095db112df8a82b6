syngate_module(apps PUBLIC syngate_sys PRIVATE Boost::headers)
