/* A client's request on its way through a worker, over any protocol. */
#pragma once

#include "http/exchange.h"

/* The members of struct worker's handler. */
void request_start(struct http_handler *handler, struct http_exchange *exchange);
void request_finish(struct http_handler *handler, struct http_exchange *exchange, bool complete);
