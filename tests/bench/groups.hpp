// The groups of rows. Each sets up its contenders, checks their traffic and adds to the report.
#pragma once

#include "report.hpp"

namespace syngate::bench {

// handshakes.cpp
void syn_cost(Report& report);
void kernel_syn_cost(Report& report);
void two_cores(Report& report);
void gate_cost(Report& report);
void many_services(Report& report);

// under_load.cpp
void connect_latency(Report& report);
void features_under_load(Report& report);

// http.cpp
void http_cost(Report& report);
void relay_cost(Report& report);

// bulk.cpp
void relay_bulk(Report& report);
void kernel_bulk(Report& report);

// connections.cpp
void many_connections(Report& report);

// congestion.cpp
void goodput(Report& report);
void fairness(Report& report);
void short_replies(Report& report);
void unequal_paths(Report& report);

// paths.cpp
void two_paths(Report& report);
void first_byte(Report& report);

}  // namespace syngate::bench
