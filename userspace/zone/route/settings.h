/* The keys of a route. */
#pragma once

#include "config/schema.h"

struct zone;

extern const struct value_type route_section;

/* Gives each route the keys of the zone that it does not set itself. It may run again. */
bool routes_inherit(struct reader *reader, const struct document_node *node, struct zone *zone);
