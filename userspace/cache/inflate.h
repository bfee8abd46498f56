/* A gzipped body, inflated a little at a time for a client that does not take gzip. */
#pragma once

#include "http/body.h"

/* About what one takes, with zlib's state and window. */
#define INFLATER_BYTES (88 * KIB)

struct inflater;

/* NULL without memory. */
struct inflater *inflater_create(struct body *source);
struct body *inflater_body(struct inflater *inflater);

/* NULL is ignored. */
void inflater_destroy(struct inflater *inflater);
