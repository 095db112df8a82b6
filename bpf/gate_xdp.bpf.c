/* The gate at XDP, for engine services alone. It asks the least of the kernel. */
#include "gate.h"
