syngate_module(engine PUBLIC syngate_tcp)
