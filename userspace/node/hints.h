/* The words of nginx and Varnish, and natural guesses, each with the key to use instead. */
#pragma once

#include "config/advice.h"

extern const struct hint config_hints[];
