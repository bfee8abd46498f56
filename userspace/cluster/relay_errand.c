#include "cluster/relay_errand.h"

static __thread struct list errands;

static void end(struct relay_errand *errand, enum relay_errand_result result)
{
	origin_fetch_close(errand->fetch);
	task_cancel(&errand->task);
	list_remove(&errand->link);
	errand->ended(errand, result);
}

static void run(struct task *task)
{
	struct relay_errand *errand = CONTAINER_OF(task, struct relay_errand, task);
	enum origin_event event = errand->fetch ? origin_fetch_poll(errand->fetch) : ORIGIN_FAILED;
	enum cache_outcome outcome;

	if (event == ORIGIN_FAILED)
		end(errand, RELAY_ERRAND_FAILED);
	else if (event != ORIGIN_RESPONSE)
		return;
	else if (relay_outcome_take(&origin_fetch_response(errand->fetch)->fields, &outcome))
		end(errand, RELAY_ERRAND_DONE);
	else
		end(errand, RELAY_ERRAND_REFUSED);
}

void relay_errand_start(struct relay_errand *errand, struct origin_group *group,
			const struct http_request *request, const struct relay_claim *claim,
			relay_errand_ended *ended)
{
	struct http_request outgoing = { .method = SLICE_INIT("GET"),
					 .host = request->host,
					 .target = request->target };
	struct arena arena;

	*errand = (struct relay_errand){ .ended = ended };
	task_init(&errand->task, run);
	if (!errands.next)
		list_init(&errands);
	list_append(&errands, &errand->link);

	arena_init(&arena, HTTP_ARENA_BYTES);
	http_fields_init(&outgoing.fields, &arena);
	http_fields_append_all(&outgoing.fields, &request->fields);
	relay_claim_set(&outgoing.fields, claim);
	if (!arena.overflowed)
		errand->fetch = origin_fetch_start(group, &outgoing, NULL, &errand->task);
	if (!errand->fetch)
		task_schedule(&errand->task);
	arena_release(&arena);
}

void relay_errands_cancel(void)
{
	while (errands.next && !list_is_empty(&errands))
		end(CONTAINER_OF(errands.next, struct relay_errand, link), RELAY_ERRAND_FAILED);
}
