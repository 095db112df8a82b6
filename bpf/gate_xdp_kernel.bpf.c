/* The gate at XDP, for both kinds of service. */
#define SG_KERNEL
#include "gate.h"
