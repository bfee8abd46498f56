/* Asks another cache or the origins, and waits for the head of an answer. */
#pragma once

#include "cache/fill/private.h"

/* False, with the reason, if nothing could be sent. */
bool ask_start(struct fill *fill, struct origin_failure *failure);

enum ask_result {
	ASK_WAIT,
	ASK_ANSWERED, /* the fill has its `answer` and `body` */
	ASK_DECLINED, /* by the other cache; the origins are next */
	ASK_FAILED, /* `failure` says why */
};

enum ask_result ask_poll(struct fill *fill, struct origin_failure *failure);

/* Whether the answer is that of an origin other than the one that the zone prefers. */
bool ask_was_shifted(const struct fill *fill);

/* Harmless if nothing is being asked. */
void ask_close(struct fill *fill);
