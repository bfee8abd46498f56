/*
 * NTLM and Negotiate log in a connection, not a request. So a connection that has carried such
 * credentials is closed, unless the client is to answer a challenge on it: then it waits for that
 * answer alone. It is not kept for the client's later requests, since a proxy in front of this node
 * may send many users' requests on one connection.
 */
#pragma once

#include "http/message.h"

bool origin_login_is_for_connection(const struct http_fields *request);

/* Whether the response is a step of a handshake, and not its end. */
bool origin_login_goes_on(const struct http_response *response);
