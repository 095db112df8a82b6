syngate_module(firewall PUBLIC syngate_sys)
