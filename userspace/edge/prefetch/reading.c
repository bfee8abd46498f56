/* Gets a manifest's text from the cache, and has a helper thread list its tracks. */
#include "base/clock.h"
#include "base/metrics.h"
#include "cache/manifest/manifest.h"
#include "cache/rules/coding.h"
#include "edge/node_private.h"
#include "edge/prefetch/errand.h"

#define READ_BYTES (64 * KIB)

METRIC_COUNTER(manifests, "ringside_prefetch_manifests_total", "",
	       "Manifests that were read to learn the order of their segments.");

struct reading {
	struct errand errand;
	uint64_t name;
	struct http_url url;
	bool is_with_helper;
	struct body *body;
	struct buffer text;
	struct offload_job job;
	struct task listed;
	struct listing *listing;
};

static void end(struct reading *reading)
{
	struct prefetcher *prefetcher = reading->errand.request.node->prefetcher;

	tracks_end_reading(prefetcher->tracks, reading->name, reading->listing, loop_now_ms());
	metric_add(&manifests, reading->listing != NULL);
	if (reading->body)
		reading->body->consumer = NULL;
	buffer_release(&reading->text);
	errand_destroy(&reading->errand);
}

static void abandon(struct errand *errand)
{
	struct reading *reading = CONTAINER_OF(errand, struct reading, errand);

	if (!reading->is_with_helper)
		end(reading);
}

static void list_tracks(struct offload_job *job)
{
	struct reading *reading = CONTAINER_OF(job, struct reading, job);

	reading->listing =
		listing_create(reading->name, reading->errand.whole->cache.name, &reading->url,
			       buffer_slice(&reading->text), clock_wall_ms());
}

static void keep_listing(struct task *task)
{
	end(CONTAINER_OF(task, struct reading, listed));
}

/* What is no manifest, or too long, ends early, and is then remembered as listing nothing. */
static enum body_status take_piece(struct reading *reading)
{
	struct slice text = buffer_slice(&reading->text);
	size_t count = 0;

	if (!reading->body || text.length > MANIFEST_MAX_BYTES ||
	    manifest_recognise(text) == MANIFEST_NONE)
		return BODY_END;

	char *room = buffer_reserve(&reading->text, READ_BYTES);
	enum body_status status =
		room ? body_read(reading->body, room, READ_BYTES, &count) : BODY_FAILED;

	if (status == BODY_READY)
		buffer_commit(&reading->text, count);
	return status;
}

static void run(struct task *task)
{
	struct reading *reading = CONTAINER_OF(task, struct reading, errand.task);

	if (reading->is_with_helper)
		return;

	enum body_status status =
		timer_has_expired(&reading->errand.timer) ? BODY_FAILED : take_piece(reading);

	if (status == BODY_READY) {
		task_yield(task);
	} else if (status == BODY_FAILED) {
		end(reading);
	} else if (status == BODY_END) {
		reading->is_with_helper = true;
		task_init(&reading->listed, keep_listing);
		offload_submit(reading->errand.request.node->offload, &reading->job, list_tracks,
			       &reading->listed);
	}
}

static void responded(struct cache_request *request, struct http_response *response,
		      struct body *body)
{
	struct reading *reading = CONTAINER_OF(request, struct reading, errand.request.cache);

	reading->body = body;
	if (body)
		body->consumer = &reading->errand.task;
	/* A failure says nothing of the manifest, so what was known of it stays. */
	if (response->status == 200)
		task_schedule(&reading->errand.task);
	else
		timer_start(&reading->errand.timer, 0);
}

/* The viewer's own variant, which may depend on whether brotli and zstd are taken, but plain. */
static void ask_for_plain_text(struct internal_request *request)
{
	struct http_fields *fields = &request->request.fields;
	unsigned accepted = request->cache.zone->compress ? coding_accepted(fields) : 0;

	http_fields_set(fields, HTTP_ACCEPT_ENCODING,
			ARENA_JOIN(fields->arena, SLICE("identity"),
				   accepted & CODING_BROTLI ? SLICE(", br;q=0.1") : SLICE(""),
				   accepted & CODING_ZSTD ? SLICE(", zstd;q=0.1") : SLICE("")));
}

void reading_start(const struct prefetch_viewer *viewer, uint64_t name, bool has_changed)
{
	struct tracks *tracks = viewer->node->prefetcher->tracks;

	if (!tracks_begin_reading(tracks, name, has_changed, loop_now_ms()))
		return;

	struct reading *reading =
		errand_create(sizeof(*reading), viewer, viewer->request->target, run);

	if (!reading) {
		tracks_end_reading(tracks, name, NULL, loop_now_ms());
		return;
	}

	struct internal_request *request = &reading->errand.request;

	reading->name = name;
	reading->errand.abandon = abandon;
	reading->url = (struct http_url){ .secure = viewer->secure,
					  .authority = request->request.host,
					  .target = request->request.target };
	if (!errand_admit(&reading->errand)) {
		end(reading);
		return;
	}
	ask_for_plain_text(request);
	request->cache.respond = responded;
	internal_request_start(request);
}
