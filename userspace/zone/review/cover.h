/*
 * Whether one rule takes everything that another would. These may miss a case, but never claim one
 * that is not so.
 */
#pragma once

#include "zone/route/route.h"

/* Whether one of `patterns` matches every path that `pattern` does. An empty list matches all. */
bool cover_path(const struct slice_list *patterns, struct slice pattern);

/* Whether some path matches both patterns. */
bool cover_any_path(struct slice a, struct slice b);

/* Whether every request that meets `narrow` meets `wide`. NULL is no condition. */
bool cover_conditions(const struct route_conditions *wide, const struct route_conditions *narrow);

/* Whether `wide` takes every object that `narrow` does, but for their paths. */
bool cover_placement(const struct placement_rule *wide, const struct placement_rule *narrow);
