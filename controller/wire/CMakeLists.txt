syngate_module(wire)
