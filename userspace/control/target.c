#include "control/target.h"

#include "control/access.h"
#include "control/input.h"
#include "http/url.h"

bool control_resolve_url(struct control_call *call, struct slice url,
			 struct internal_request *request)
{
	struct error error;

	if (url.length > HTTP_MAX_TARGET_BYTES)
		return control_fail(call, CONTROL_TOO_LARGE, "a URL is over %d KiB",
				    (int)(HTTP_MAX_TARGET_BYTES / KIB));
	if (!internal_request_init(request, call->service->node, url, &error))
		return control_fail(call, CONTROL_BAD_REQUEST, "%s", error.text);
	if (control_sees_zone(call, request->runtime->cache.name))
		return true;
	control_call_note(call, request->runtime->cache.name, "url",
			  ARENA_JOIN(&request->arena, http_host_name(request->request.host),
				     request->request.target));
	internal_request_release(request);
	return control_fail(call, CONTROL_FORBIDDEN, "the token is not for the zone of %.*s",
			    SLICE_PRINT(url));
}

bool control_target_init(struct control_target *target, struct control_call *call)
{
	struct internal_request *request = &target->request;
	struct slice url;

	target->call = call;
	target->resolved = control_take_text(call, call->input, "url", &url) &&
			   control_resolve_url(call, url, request);
	if (!target->resolved)
		return false;
	target->url = ARENA_JOIN(&request->arena,
				 request->cache.secure ? SLICE("https://") : SLICE("http://"),
				 request->request.host, request->request.target);
	control_call_note(call, request->runtime->cache.name, "url", target->url);
	return target->url.length || control_fail_memory(call);
}

void control_target_release(struct control_target *target)
{
	if (target->resolved)
		internal_request_release(&target->request);
}

bool control_target_route(struct control_target *target, bool must_be_cached)
{
	struct error error;

	if (!internal_request_route(&target->request, &error))
		return control_fail(target->call, CONTROL_BAD_REQUEST, "%s", error.text);

	const char *why = must_be_cached ? internal_request_why_uncached(&target->request) : NULL;

	return !why || control_fail(target->call, CONTROL_REJECTED, "%.*s is never cached: %s",
				    SLICE_PRINT(target->url), why);
}
