/* Who a request is from, when load balancers or other caches stand in front of this node. */
#pragma once

#include "http/exchange.h"
#include "net/cidr.h"

/*
 * If the exchange's client is a trusted proxy, replaces it and the scheme by those that the proxy
 * reports. Any other client loses its claim to be a surrogate, unless it has proved to be a child
 * tier. False if the report is malformed, or without memory: to serve the request as the proxy's
 * own could grant it too much.
 */
bool proxies_identify_client(const struct cidr_list *trusted, struct http_exchange *exchange,
			     bool is_child);
