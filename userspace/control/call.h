/* One call of the control API, as a route's handler sees it. All is on the control loop. */
#pragma once

#include "base/buffer.h"
#include "control/json.h"
#include "control/route.h"
#include "edge/node.h"

/* What all calls share. */
struct control_service {
	struct node *node;
	struct control_audit *audit;
	struct offload *offload;
	unsigned call_count;
	unsigned stream_count; /* of those: purge feeds, which have a limit of their own */
	bool stopping; /* the last call to end stops the loop */
};

struct control_call {
	struct control_service *service;
	struct http_exchange *exchange; /* NULL once the caller has gone */
	struct zone_set *zone_set; /* as they were when the call began */
	const struct control_route *route; /* NULL if there is none for the request */

	bool local; /* it came over the Unix socket, and may do everything */
	const struct config_token *token; /* otherwise this says what it may do */
	struct address client;

	json_t *input; /* the parameters, from the query and from a JSON body */
	json_t *subjects; /* see control_call_note() */

	void *state; /* see control_call_keep() */
	void (*release)(void *state);

	bool suspended, concluded;
	struct task task;
	struct buffer content; /* the request's body, then the reply's */
	struct memory_body body;
};

/* Each with its status and its code, which is forever. */
#define CONTROL_FAULTS(X)                                \
	X(BAD_REQUEST, 400, "bad-request")               \
	X(UNAUTHORIZED, 401, "unauthorized")             \
	X(FORBIDDEN, 403, "forbidden")                   \
	X(NOT_FOUND, 404, "not-found")                   \
	X(METHOD_NOT_ALLOWED, 405, "method-not-allowed") \
	X(CONFLICT, 409, "conflict")                     \
	X(TOO_LARGE, 413, "too-large")                   \
	X(REJECTED, 422, "rejected")                     \
	X(FAILED, 500, "failed")                         \
	X(BUSY, 503, "busy")                             \
	X(UNAVAILABLE, 503, "unavailable")               \
	X(UNCERTAIN, 504, "uncertain")                   \
	X(INCOMPLETE, 504, "incomplete")

enum control_fault {
#define X(id, status, code) CONTROL_##id,
	CONTROL_FAULTS(X)
#undef X
};

/* NULL without memory. */
struct control_call *control_call_create(struct control_service *service,
					 struct http_exchange *exchange, bool local);

/* The exchange has finished. The call ends now or, if it is suspended, when it is resumed. */
void control_call_leave(struct control_call *call);

/*
 * Zeroed memory for the handler, freed when the call ends, after `release` (may be NULL). If it
 * returns NULL it has concluded the call.
 */
void *control_call_keep(struct control_call *call, size_t size, void (*release)(void *state));

/*
 * Around work that cannot be cancelled: the call stays, even if its caller leaves. Conclude before
 * resuming, which may free it.
 */
void control_call_suspend(struct control_call *call);
void control_call_resume(struct control_call *call);

/*
 * Names a thing that the call acts on, for the audit log. `zone` is empty if it concerns the whole
 * node. `text` must hold no secret.
 */
void control_call_note(struct control_call *call, struct slice zone, const char *kind,
		       struct slice text);

/* These conclude a call; one of them is called once. `value` is taken, and NULL is a failure. */
void control_reply(struct control_call *call, unsigned status, json_t *value);
void control_reply_body(struct control_call *call, const char *type, struct body *body,
			uint64_t length);
void control_reply_fault(struct control_call *call, enum control_fault fault, const char *format,
			 ...) PRINTF_LIKE(3, 4);

/* Concludes with a fault and is false, for `return control_fail(...)`. */
#define control_fail(call, ...) (control_reply_fault(call, __VA_ARGS__), false)
#define control_fail_memory(call) control_fail(call, CONTROL_FAILED, "out of memory")

static inline const struct node_facts *control_facts(const struct control_call *call)
{
	return node_facts(call->service->node);
}
