/* What a fetch changes in its request and in its response. */
#include "origin/error_page.h"
#include "origin/fetch_private.h"
#include "origin/location.h"
#include "origin/login.h"

void fetch_address_request(struct origin_fetch *fetch, struct http_request *request)
{
	const struct origin *origin = fetch->origin;

	*request = fetch->request;
	if (origin->host.length)
		request->host = origin->host;
	else if (!request->host.length)
		request->host = origin->authority;
	if (fetch->trail.count) {
		redirect_address(&fetch->trail, fetch->group, request, &fetch->arena);
		return;
	}
	if (origin->path_prefix.length && slice_starts_with(request->target, SLICE("/")))
		request->target = ARENA_JOIN(&fetch->arena, origin->path_prefix, request->target);
	if (fetch->group->sign && !fetch->check) {
		http_fields_init(&request->fields, &fetch->arena);
		http_fields_append_all(&request->fields, &fetch->request.fields);
		fetch->group->sign(fetch->group->context, request);
	}
}

void fetch_present_response(struct origin_fetch *fetch)
{
	struct http_response *response = &fetch->response;

	fetch->login_goes_on = fetch->logs_in && origin_login_goes_on(response);
	fetch->body = &fetch->transfer.body;
	if (fetch->trail.count)
		redirect_present(&fetch->trail, fetch->group, response);
	if (fetch->group->rewrites_locations && !fetch->trail.is_away)
		origin_rewrite_locations(fetch->origin, &fetch->request, &response->fields);
	if (fetch->group->sign && !fetch->check && response->status >= 300 &&
	    response->status != 304) {
		struct slice text = origin_replace_error_page(fetch->origin, response,
							      stream_peek(fetch->permit.stream));

		fetch->body = memory_body_init(&fetch->error_page,
					       fetch->transfer.is_head ? SLICE("") : text, NULL);
	}
}
