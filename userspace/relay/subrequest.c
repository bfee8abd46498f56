#include "relay/subrequest.h"

static __thread struct list subrequests;

static void end(struct relay_subrequest *subrequest, enum relay_subrequest_result result)
{
	origin_fetch_close(subrequest->fetch);
	task_cancel(&subrequest->task);
	list_remove(&subrequest->link);
	subrequest->ended(subrequest, result);
}

static void run(struct task *task)
{
	struct relay_subrequest *subrequest = CONTAINER_OF(task, struct relay_subrequest, task);
	enum origin_event event =
		subrequest->fetch ? origin_fetch_poll(subrequest->fetch) : ORIGIN_FAILED;
	enum cache_outcome outcome;

	if (event == ORIGIN_FAILED)
		end(subrequest, RELAY_SUBREQUEST_FAILED);
	else if (event != ORIGIN_RESPONSE)
		return;
	else if (relay_outcome_take(&origin_fetch_response(subrequest->fetch)->fields, &outcome))
		end(subrequest, RELAY_SUBREQUEST_DONE);
	else
		end(subrequest, RELAY_SUBREQUEST_REFUSED);
}

void relay_subrequest_start(struct relay_subrequest *subrequest, struct origin_group *group,
			    const struct http_request *request, const struct relay_claim *claim,
			    relay_subrequest_ended *ended)
{
	struct http_request outgoing = { .method = SLICE_INIT("GET"),
					 .host = request->host,
					 .target = request->target };
	struct arena arena;

	*subrequest = (struct relay_subrequest){ .ended = ended };
	task_init(&subrequest->task, run);
	if (!subrequests.next)
		list_init(&subrequests);
	list_append(&subrequests, &subrequest->link);

	arena_init(&arena, HTTP_ARENA_BYTES);
	http_fields_init(&outgoing.fields, &arena);
	http_fields_append_all(&outgoing.fields, &request->fields);
	relay_claim_set(&outgoing.fields, claim);
	if (!arena.overflowed)
		subrequest->fetch = origin_fetch_start(group, &outgoing, NULL, &subrequest->task);
	if (!subrequest->fetch)
		task_schedule(&subrequest->task);
	arena_release(&arena);
}

void relay_subrequests_cancel(void)
{
	while (subrequests.next && !list_is_empty(&subrequests))
		end(CONTAINER_OF(subrequests.next, struct relay_subrequest, link),
		    RELAY_SUBREQUEST_FAILED);
}
