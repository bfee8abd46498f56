/*
 * The steps of a request through the cache:
 *
 *	await_purges -> look_up -> decide -> deliver -> await_first_bytes -> respond
 *				    |          ^   \-> measure -> deliver
 *				  fetch -> await_head -> pass_response, an error or look_up
 *
 * A response that loses its object after it has begun goes on in resume/resume.c.
 */
#pragma once

#include "cache/transaction.h"

static inline const struct http_request *request_of(const struct cache_transaction *transaction)
{
	return transaction->request->request;
}

/* In decide.c. */
void serve_look_up(struct cache_transaction *transaction);
void serve_restart(struct cache_transaction *transaction);
bool serve_stand_in(struct cache_transaction *transaction, unsigned origin_status);

/* In fetch.c. */
void serve_fetch(struct cache_transaction *transaction, const char *why);
void serve_forward(struct cache_transaction *transaction, enum fill_purpose purpose);
void serve_refresh_in_background(struct cache_transaction *transaction);

/* In respond.c. */
void serve_deliver(struct cache_transaction *transaction, const struct delivery_source *source,
		   enum cache_outcome outcome, int64_t now_ms);
void serve_deliver_stored(struct cache_transaction *transaction, enum cache_outcome outcome,
			  int64_t now_ms);
void serve_pass_response(struct cache_transaction *transaction);
void serve_report_failure(struct cache_transaction *transaction, struct origin_failure failure);
