/* The inside of a fetch, for fetch.c and fetch_messages.c. */
#pragma once

#include "origin/balance.h"
#include "origin/check.h"
#include "origin/dial.h"
#include "origin/pool.h"
#include "origin/redirect.h"
#include "origin/transfer.h"

enum fetch_state {
	FETCH_CHOOSING,
	FETCH_QUEUED,
	FETCH_AWAITING_TURN,
	FETCH_DIALLING,
	FETCH_ASKING,
	FETCH_INTERIM, /* until the consumer has seen it */
	FETCH_INTERIM_SEEN, /* until the consumer polls again */
	FETCH_ANSWERED,
	FETCH_FAILED,
};

struct origin_fetch {
	struct arena arena; /* holds the fetch itself */
	struct origin_group *group;
	struct http_request request;
	struct body *request_body;
	struct task task, *consumer;
	enum fetch_state state;

	size_t shift;
	struct origin_order order; /* made at the first choice */
	size_t next_index; /* in it, of the first origin that has not been considered */
	const struct origin *chosen; /* from it */
	struct redirect_trail trail;
	bool has_restarted; /* after a link that may have expired */
	unsigned attempts, sends; /* since the last redirect */
	bool repeated; /* an origin has been given its second chance */
	enum origin_check_kind check;
	bool logs_in, login_goes_on; /* see login.h */
	enum origin_fault fault;

	struct origin *origin; /* held */
	struct slice sent_target;
	int64_t started_us;
	struct timer queue_timer;
	struct origin_permit permit;
	struct origin_dial dial;
	struct origin_transfer transfer;
	bool transferring;

	struct arena response_arena;
	struct http_response response;
	struct body *body;
	struct memory_body error_page;
};

/* The request as the current origin is to get it. The fetch's arena may overflow. */
void fetch_address_request(struct origin_fetch *fetch, struct http_request *request);

/* Takes out of the response what is only between this node and the origin, and sets `body`. */
void fetch_present_response(struct origin_fetch *fetch);
