/* The server's connections until they turn out to be HTTP/2, and the HTTP/1.x ones for good. */
#pragma once

#include "http/connection.h"

/* Takes an accepted socket. False, with the socket closed, for lack of memory. */
bool http1_server_accept(struct http_server *server, int fd, const struct address *peer,
			 struct tls_server *tls, bool for_peers, struct stream_group *group);
