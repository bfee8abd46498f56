/* Something that answers a plaintext HTTP/1.1 connection's requests in the server's stead. */
#pragma once

#include "http/connection.h"

enum http_bypass_result {
	HTTP_BYPASS_ACTIVE, /* the server neither reads, writes nor times the connection */
	HTTP_BYPASS_INACTIVE,
	HTTP_BYPASS_IDLE, /* these three end the connection */
	HTTP_BYPASS_STALLED,
	HTTP_BYPASS_CUT,
};

/* A handler sets the connection's `bypass`. */
struct http_bypass {
	/* Each time that the connection's task runs between two requests. */
	enum http_bypass_result (*run)(struct http_bypass *bypass);

	/* Before the stream is closed. */
	void (*destroy)(struct http_bypass *bypass);
};
