/* PUT /v1/put: the request's body streams into the cache. */
#include "cache/part/part.h"
#include "control/input.h"
#include "control/target.h"

#define DEFAULT_CACHE_CONTROL "max-age=86400"

struct upload {
	struct control_target target;
	struct http_response response;
	struct memory_body empty;
};

static void stored(struct cache_request *request, struct http_response *response, struct body *body)
{
	struct control_target *target = CONTAINER_OF(request, struct control_target, request.cache);
	char text[sizeof(struct error)];
	size_t length = 0;

	if (response->status == 201) {
		control_reply(target->call, 201,
			      json_pack("{so so}", "url", control_json_text(target->url), "zone",
					control_json_text(request->zone->name)));
		return;
	}
	if (body)
		body_read(body, text, sizeof(text), &length);

	/* The text reads "STATUS Reason: cause\n". */
	struct slice rest = slice_make(text, length);
	struct slice cause = slice_cut(&rest, '\n');
	struct slice status = slice_cut(&cause, ':');

	control_reply_fault(
		target->call, response->status < 500 ? CONTROL_REJECTED : CONTROL_FAILED,
		"not stored: %.*s", SLICE_PRINT(cause.length ? slice_trim(cause) : status));
}

static void release(void *state)
{
	control_target_release(&((struct upload *)state)->target);
}

void control_put(struct control_call *call)
{
	struct upload *upload = control_call_keep(call, sizeof(*upload), release);

	if (!upload || !control_target_init(&upload->target, call) ||
	    !control_target_route(&upload->target, true))
		return;

	struct internal_request *request = &upload->target.request;
	struct http_fields *fields = &upload->response.fields;
	const char *owner = internal_request_other_owner(request);

	if (owner) {
		control_reply_fault(call, CONTROL_CONFLICT,
				    "the node %s owns this URL; put it there", owner);
		return;
	}
	http_response_init(&upload->response, 200, &request->arena);
	if (!control_take_headers(call, fields))
		return;
	if (!http_fields_has(fields, HTTP_CACHE_CONTROL) && !http_fields_has(fields, HTTP_EXPIRES))
		http_fields_add(fields, HTTP_CACHE_CONTROL, SLICE(DEFAULT_CACHE_CONTROL));
	upload->response.content_length = call->exchange->request.content_length;
	request->cache.body = upload->response.content_length
				      ? call->exchange->request_body
				      : memory_body_init(&upload->empty, SLICE(""), NULL);
	request->cache.respond = stored;
	cache_request_put(control_facts(call)->cache, &request->cache, &upload->response);
}
