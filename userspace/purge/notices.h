/* Carries word of PURGE requests from the workers, which may not write files, to the audit log. */
#pragma once

#include <pthread.h>

#include "base/arena.h"
#include "net/address.h"
#include "net/loop.h"
#include "purge/purge.h"

struct purge_notice {
	struct list link;
	struct arena arena; /* holds the notice itself */
	struct address client;
	unsigned status;
	size_t count;
	struct purge_rule rules[];
};

struct purge_notices {
	pthread_mutex_t lock; /* over the rest */
	struct list waiting;
	size_t waiting_bytes;
	struct wakeup *reader; /* or NULL */
};

void purge_notices_init(struct purge_notices *notices);
void purge_notices_release(struct purge_notices *notices);

/* `reader` is sent whenever a notice is posted, until it is replaced by NULL. */
void purge_notices_set_reader(struct purge_notices *notices, struct wakeup *reader);

/* From any thread. It copies the rules; if too much is waiting, it only counts the request. */
void purge_notices_post(struct purge_notices *notices, const struct address *client,
			unsigned status, const struct purge_rule *rules, size_t count);

/* The oldest, for the caller to free; or NULL. */
struct purge_notice *purge_notices_take(struct purge_notices *notices);
void purge_notice_free(struct purge_notice *notice);
