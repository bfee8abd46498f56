/*
 * The header of the PROXY protocol, versions 1 and 2, with which a balancer that passes TCP on
 * names the client before the client's first byte.
 */
#pragma once

#include "net/address.h"

/* The longest of version 1, which is also more than version 2 has before its extensions. */
#define PROXY_HEADER_LINE_BYTES 107

/* Start with a zeroed one. */
struct proxy_header {
	struct address client; /* AF_UNSPEC if it names none, as for the balancer's own checks */
	char start[PROXY_HEADER_LINE_BYTES];
	size_t length; /* so far; what `start` has no room for is only counted */
};

enum proxy_header_result {
	PROXY_HEADER_MORE,
	PROXY_HEADER_DONE,
	PROXY_HEADER_BAD,
};

/* Takes what belongs to the header off the front of `input`. Only MORE allows another call. */
enum proxy_header_result proxy_header_read(struct proxy_header *header, struct slice *input);
