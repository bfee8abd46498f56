/* The route that takes purges. */
#pragma once

#include "control/call.h"

extern const struct control_route purge_routes[];
