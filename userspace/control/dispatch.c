#include "control/dispatch.h"

#include "control/access.h"
#include "control/input.h"
#include "http/reply.h"

/* The socket's allowance is greater, so remote callers cannot lock the operator out. */
#define MAX_REMOTE_CALLS 64
#define MAX_CALLS 128

static bool method_fits(const struct control_route *route, const struct http_request *request)
{
	return http_request_is(request, route->method) ||
	       (http_request_is(request, "HEAD") && strcmp(route->method, "GET") == 0);
}

/* The route for the path and method, or else one for the path, or NULL. */
static const struct control_route *find_route(const struct http_request *request)
{
	const struct control_route *found = NULL;

	for (const struct control_route *route = NULL; (route = control_next_route(route));)
		if (slice_equal(http_request_path(request), slice_from_string(route->path)) &&
		    (!found || method_fits(route, request)))
			found = route;
	return found;
}

static bool admit(struct control_call *call)
{
	const struct http_request *request = &call->exchange->request;

	call->route = find_route(request);
	if (!control_authenticate(call))
		return false;
	if (!call->route)
		return control_fail(call, CONTROL_NOT_FOUND, "no such route; GET /v1/ lists them");
	if (!method_fits(call->route, request))
		return control_fail(call, CONTROL_METHOD_NOT_ALLOWED, "%s takes %s",
				    call->route->path, call->route->method);
	if (!control_authorise(call))
		return false;
	if (call->service->call_count - call->service->stream_count >
	    (call->local ? MAX_CALLS : MAX_REMOTE_CALLS))
		return control_fail(call, CONTROL_BUSY, "too many calls are running; try again");
	/* A stranger may neither make the node hold a body nor keep a call open by dripping one. */
	if (call->route->flags & CONTROL_PUBLIC && request->content_length)
		return control_fail(call, CONTROL_BAD_REQUEST, "this route takes no body");
	return true;
}

static void start(struct http_handler *handler, struct http_exchange *exchange)
{
	struct control_dispatcher *dispatcher =
		CONTAINER_OF(handler, struct control_dispatcher, handler);
	struct control_service *service = dispatcher->service;
	/* After a start that failed, the loop runs while the node is only half built. */
	struct control_call *call =
		service->stopping ? NULL
				  : control_call_create(service, exchange, dispatcher->local);

	exchange->handler_state = call;
	if (!call)
		http_exchange_reply(exchange, 503, "control", SLICE("stopping, or out of memory"));
	else if (admit(call))
		control_read_input(call);
}

static void finish(struct http_handler *handler, struct http_exchange *exchange, bool complete)
{
	(void)handler;
	(void)complete;
	if (exchange->handler_state)
		control_call_leave(exchange->handler_state);
}

void control_dispatcher_init(struct control_dispatcher *dispatcher, struct control_service *service,
			     bool local)
{
	*dispatcher = (struct control_dispatcher){ { start, finish }, service, local };
}
