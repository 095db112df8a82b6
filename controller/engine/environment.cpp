#include "engine/environment.hpp"
