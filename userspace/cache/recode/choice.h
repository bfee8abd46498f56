/* Finds the recoding, if any, that a request is to be sent in place of a stored body. */
#pragma once

#include "cache/cache.h"
#include "cache/recode/recoder.h"

/* It starts zeroed, and must not move. */
struct recoding_choice {
	struct object *source; /* NULL unless one has been looked for */
	enum coding coding;
	struct object *found; /* NULL if the source is to be sent */
	struct store_read read;
};

/* Each is true once `found` is settled; otherwise `task` is scheduled to continue. */
bool recoding_choose(struct recoding_choice *choice, struct recoder *recoder, struct object *source,
		     const struct cache_request *request, struct task *task);
bool recoding_continue(struct recoding_choice *choice, struct recoder *recoder,
		       const struct cache_request *request);

/* It may then choose again. */
void recoding_close(struct recoding_choice *choice);
