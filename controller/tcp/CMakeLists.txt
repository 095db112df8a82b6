syngate_module(tcp PUBLIC syngate_wire Boost::headers)
