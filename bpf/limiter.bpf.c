#include "clock.h"

#include "limiter.h"
