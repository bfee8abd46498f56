/* The parts of the control target. */
#pragma once

#include "../fuzz.h"

/* Each with the first byte of its inputs. */
#define CONTROL_PARTS(X)      \
	X('A', api)           \
	X('P', parent_feed)   \
	X('E', etcd_feed)     \
	X('W', etcd_calls)    \
	X('F', fetch_fields)  \
	X('J', etcd_answer)   \
	X('M', member)        \
	X('Z', bundle)        \
	X('Y', zone_file)     \
	X('C', announcements) \
	X('S', shard)         \
	X('G', gzip)          \
	X('H', playlist)      \
	X('N', netlink)

#define X(letter, name) void try_##name(struct slice input, struct arena *arena);
CONTROL_PARTS(X)
#undef X

/* This one comes first: it makes the thread's loop. */
void api_start(void);
void feeds_start(void);
void bundles_start(void);
