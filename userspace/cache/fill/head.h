/* What becomes of the origin's first answer: a new object, an updated one, or a pass. */
#pragma once

#include "cache/fill/private.h"

enum head_result {
	HEAD_STREAM, /* the fill has its object, and the body is to be taken in */
	HEAD_WHOLE, /* the body came with the head, and is in `final` */
	HEAD_CONFIRMED, /* the fill has its object, and needs no body for it */
	HEAD_UNSHARED, /* the response is for the leader alone */
	HEAD_ASK_AGAIN, /* the request has been changed */
	HEAD_NO_MEMORY,
};

enum head_result head_judge(struct fill *fill);
