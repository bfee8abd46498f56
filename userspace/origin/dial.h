/* Makes a connection to an origin: looks its name up, then tries each address in turn. */
#pragma once

#include "net/stream.h"
#include "origin/group.h"

struct origin_dial {
	struct origin *origin;
	struct resolver_query query;
	unsigned tried;
	struct stream *stream;

	enum origin_fault fault;
	const char *cause; /* static text for the log, or NULL */
};

/* `task` is scheduled when it is worth polling again, and owns the stream. */
void origin_dial_start(struct origin_dial *dial, struct origin *origin, struct task *task);

/* Hands over the established stream. NULL means not yet or, if `fault` is set, never. */
struct stream *origin_dial_poll(struct origin_dial *dial);

/* Harmless on a dial that is over, or zeroed. */
void origin_dial_cancel(struct origin_dial *dial);
