/* Whether a part from the origin is to be believed, and which bytes the fill takes from it. */
#pragma once

#include "cache/fill/private.h"

/*
 * For the first answer: false if it is no sound answer to the range that was asked for. The request
 * has then been changed to one that should get a better.
 */
bool part_check_first(struct fill *fill);

/*
 * The span that a fill should bring which has this first answer, and the object's length. False if
 * the answer is no part that it can use.
 */
bool part_plan_span(const struct fill *fill, struct range *span, uint64_t *length);

/* Whether an answer for which there is such a span has all of the object. */
bool part_is_whole(const struct fill *fill);

/* Gets the fill ready to take in the span, beginning with the answer's body. */
void part_open_window(struct fill *fill, struct range span, bool sequential);

enum part_result {
	PART_BELIEVED, /* the body is to be taken in */
	PART_ASK_AGAIN, /* the request has been changed */
	PART_DECLINED, /* by another cache, which cannot say that the version has been replaced */
	PART_CHANGED, /* the origin no longer has this version */
	PART_FAILED, /* it cannot answer at present */
	PART_REFUSED, /* it will not answer this request, which says nothing of the object */
};

/* For an answer to request_ask_for_rest(). */
enum part_result part_judge(struct fill *fill);

/* Remembers that the origin sent a part which was not what it claimed to be. */
void part_distrust(struct fill *fill);
