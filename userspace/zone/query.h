/* The parameters of a query string. Names are compared in any letter case, as nginx does. */
#pragma once

#include "base/arena.h"
#include "config/types.h"

/* What follows a target's "?", or nothing. */
static inline struct slice query_of(struct slice target)
{
	slice_cut(&target, '?');
	return target;
}

/* The first such parameter's value, undecoded; its `data` is NULL if there is none. */
struct slice query_get(struct slice query, struct slice name);

/* The target without these parameters, and without its "?" if they were all that it had. */
struct slice query_remove(struct slice target, const struct slice_list *names, struct arena *arena);

/* The same, for names that match these patterns in their exact case. */
struct slice query_ignore(struct slice target, const struct slice_list *patterns,
			  struct arena *arena);

/* The target with its parameters sorted by name, and only those of `names` unless it is empty. */
struct slice query_select(struct slice target, const struct slice_list *names, struct arena *arena);

/* The target with one more parameter at its end. */
struct slice query_add(struct slice target, struct slice name, struct slice value,
		       struct arena *arena);
