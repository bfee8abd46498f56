/* Clearing a pin directory, which other software may use too. It needs root. */
#pragma once

#include "base/error.h"

/* Removes our pins, and the directory if nothing else is in it. */
bool kernel_remove_pins(const char *directory, struct error *error);
