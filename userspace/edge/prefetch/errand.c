#include "edge/prefetch/errand.h"

#include <stdlib.h>

#include "cache/rules/media.h"

#define MAX_ERRANDS 64 /* for each worker */
#define PATIENCE_MS 10000

static __thread struct list thread_errands;
static __thread size_t thread_errand_count;
static __thread bool thread_is_finishing;

/* These say how the viewer wants one particular response. */
static bool is_particular(const struct http_field *field)
{
	switch (field->id) {
	case HTTP_CACHE_CONTROL:
	case HTTP_PRAGMA:
	case HTTP_RANGE:
	case HTTP_IF_RANGE:
	case HTTP_IF_MATCH:
	case HTTP_IF_NONE_MATCH:
	case HTTP_IF_MODIFIED_SINCE:
	case HTTP_IF_UNMODIFIED_SINCE:
		return true;
	default:
		return false;
	}
}

static void copy_fields(struct http_fields *copy, const struct http_fields *fields)
{
	http_fields_for_each(field, fields)
		if (!is_particular(field))
			http_fields_append(
				copy, &(struct http_field){ arena_copy(copy->arena, field->name),
							    arena_copy(copy->arena, field->value),
							    field->id });
}

static bool init_request(struct errand *errand, const struct prefetch_viewer *viewer,
			 struct slice target)
{
	struct internal_request *request = &errand->request;
	struct error error;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);

	struct slice url = ARENA_JOIN(&arena, viewer->secure ? SLICE("https://") : SLICE("http://"),
				      viewer->request->host, target);
	bool is_valid = internal_request_init(request, viewer->node, url, &error);

	arena_release(&arena);
	if (!is_valid)
		return false;
	errand->whole = request->runtime;
	request->request.host = arena_copy(&request->arena, viewer->request->host);
	request->request.target = arena_copy(&request->arena, target);
	copy_fields(&request->request.fields, &viewer->request->fields);
	if (!request->arena.overflowed)
		return true;
	internal_request_release(request);
	return false;
}

void *errand_create(size_t size, const struct prefetch_viewer *viewer, struct slice target,
		    void (*run)(struct task *task))
{
	struct errand *errand = thread_errand_count < MAX_ERRANDS ? calloc(1, size) : NULL;

	if (!errand || !init_request(errand, viewer, target)) {
		free(errand);
		return NULL;
	}
	errand->client = *viewer->client;
	errand->abandon = errand_destroy;
	task_init(&errand->task, run);
	timer_init(&errand->timer, &errand->task);
	timer_start(&errand->timer, PATIENCE_MS);
	if (!thread_errand_count++)
		list_init(&thread_errands);
	list_append(&thread_errands, &errand->link);
	return errand;
}

bool errand_has_spare_room(void)
{
	return thread_errand_count < MAX_ERRANDS / 4;
}

bool errand_admit(struct errand *errand)
{
	struct internal_request *request = &errand->request;

	if (!internal_request_admit(request, &errand->client))
		return false;
	media_mark_prefetch(&request->request.fields);
	return request->runtime->zone->prefetch.segments &&
	       !internal_request_why_uncached(request) && !request->arena.overflowed;
}

void errand_destroy(struct errand *errand)
{
	internal_request_release(&errand->request);
	timer_stop(&errand->timer);
	task_cancel(&errand->task);
	list_remove(&errand->link);
	free(errand);
	if (!--thread_errand_count && thread_is_finishing)
		loop_stop();
}

void prefetch_thread_finish(void)
{
	if (!thread_errand_count)
		return;
	list_for_each(link, &thread_errands) {
		struct errand *errand = CONTAINER_OF(link, struct errand, link);

		errand->abandon(errand);
	}
	thread_is_finishing = true;
	while (thread_errand_count)
		loop_run();
	thread_is_finishing = false;
}
