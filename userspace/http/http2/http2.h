/* HTTP/2 server connections, through nghttp2. */
#pragma once

#include "http/server.h"

/* For http_server_options.start_http2. */
bool http2_start(struct http_server *server, struct stream *stream);
