/* The gate at TC ingress, for kernel services on a host where another program holds XDP. */
#define SG_TC
#define SG_KERNEL
#include "gate.h"
