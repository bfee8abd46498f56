/* Short plain-text responses that Ringside makes up itself. */
#pragma once

#include "http/exchange.h"

/* This cache's name in Cache-Status (RFC 9211). */
#define HTTP_CACHE_NAME "Ringside"

/* The reason phrase; empty for a status that has none. */
struct slice http_status_reason(unsigned status);

/*
 * Fills `response` with Content-Type, "Cache-Control: no-store" and "Cache-Status: Ringside;
 * detail=DETAIL", and returns the body, "404 Not Found: TEXT\n". `text` may be empty. All is copied
 * into `arena`; if that overflows the response is still valid, and the body may be NULL. The caller
 * may change the fields.
 */
struct body *http_reply_init(struct http_response *response, struct arena *arena, unsigned status,
			     const char *detail, struct slice text);

/* Responds with such a reply. */
void http_exchange_reply(struct http_exchange *exchange, unsigned status, const char *detail,
			 struct slice text);
