/* GET /v1/explain. */
#include <stdio.h>

#include "base/clock.h"
#include "cache/part/part.h"
#include "control/access.h"
#include "control/input.h"
#include "control/target.h"
#include "store/status.h"

struct explanation {
	struct control_target target;
	struct cache_report report;
	struct task done;
};

static const struct {
	const char *token, *reason;
} findings[] = {
	[CACHE_FOUND_NOTHING] = { "absent", "nobody has asked for it, or it has been evicted" },
	[CACHE_FOUND_UNCACHEABLE] = { "uncacheable", NULL },
	[CACHE_FOUND_PURGED] = { "purged", "it has been purged" },
	[CACHE_FOUND_FILLING] = { "filling", "it is being fetched now" },
	[CACHE_FOUND_STORED] = { "stored", NULL },
};

static json_t *describe_digest(const struct store_key *key)
{
	char text[sizeof(key->bytes) * 2 + 1];

	for (size_t i = 0; i < sizeof(key->bytes); i++)
		snprintf(text + i * 2, 3, "%02x", key->bytes[i]);
	return json_string(text);
}

static json_t *describe_place(const struct control_call *call, const struct store_key *key)
{
	struct store_location location;
	struct store_disk_status disk;

	if (!store_locate(control_facts(call)->store, key, &location) ||
	    !store_disk_status(control_facts(call)->store, location.disk, &disk))
		return json_null();
	return json_pack("{so* ss ss? si}", "path",
			 control_sees_node(call) ? control_json_string(disk.path) : NULL, "tier",
			 store_tier_name(disk.tier), "ring",
			 location.queued ? NULL : store_ring_name(location.ring), "hits",
			 (int)location.hits);
}

static json_t *describe_freshness(const struct cache_report *report)
{
	const struct freshness *freshness = &report->freshness;
	int64_t now_ms = clock_wall_ms();
	enum freshness_use use =
		freshness_decide(freshness, &(struct freshness_demand){ 0 }, now_ms);

	return json_pack("{sb sb sI sI sI sI sI sI}", "fresh",
			 use == FRESHNESS_USE_FRESH && !report->soft_purged, "soft_purged",
			 report->soft_purged, "age_seconds",
			 (json_int_t)freshness_age_s(freshness, now_ms), "ttl_seconds",
			 (json_int_t)freshness_ttl_s(freshness, now_ms), "lifetime_seconds",
			 (json_int_t)freshness->lifetime_s, "while_revalidate_seconds",
			 (json_int_t)freshness->while_revalidate_s, "if_error_seconds",
			 (json_int_t)freshness->if_error_s, "if_unreachable_seconds",
			 (json_int_t)freshness->if_unreachable_s);
}

static json_t *describe_object(const struct control_call *call, const struct cache_report *report)
{
	uint64_t length = report->response.content_length;
	json_t *headers = json_array();

	http_fields_for_each(field, &report->response.fields)
		json_array_append_new(headers, json_pack("[oo]", control_json_text(field->name),
							 control_json_text(field->value)));
	return json_pack(
		"{si so sb sb sI sI so so so}", "status", (int)report->response.status,
		"size_bytes", length == HTTP_LENGTH_UNKNOWN ? json_null() : json_integer(length),
		"compressed", report->compressed, "hot", report->hot, "chunk_count",
		(json_int_t)report->chunk_count, "chunks_present",
		(json_int_t)report->chunks_present, "disk", describe_place(call, &report->key),
		"freshness", describe_freshness(report), "headers", headers);
}

static void answer(struct task *done)
{
	struct explanation *explanation = CONTAINER_OF(done, struct explanation, done);
	const struct control_target *target = &explanation->target;
	const struct cache_report *report = &explanation->report;
	const struct route *route = target->request.runtime->zone->route;
	const char *why_uncached = internal_request_why_uncached(&target->request);
	enum cache_finding finding = why_uncached ? CACHE_FOUND_UNCACHEABLE : report->finding;
	const char *reason = why_uncached ?: findings[finding].reason,
		   *verdict = why_uncached ? "bypass" : NULL;
	json_t *object =
		finding == CACHE_FOUND_STORED ? describe_object(target->call, report) : json_null();

	if (finding == CACHE_FOUND_UNCACHEABLE && !why_uncached) {
		reason = freshness_verdict_explanation(report->verdict);
		verdict = freshness_verdict_token(report->verdict);
	}
	control_reply(target->call, 200,
		      json_pack("{so so so so so ss ss? ss? so}", "url",
				control_json_text(target->url), "zone",
				control_json_text(target->request.runtime->cache.name), "route",
				route ? control_json_text(route->name) : json_null(), "key",
				control_json_text(report->key_text), "digest",
				describe_digest(&report->key), "finding", findings[finding].token,
				"verdict", verdict, "reason", reason, "object", object));
}

static void release(void *state)
{
	struct explanation *explanation = state;

	control_target_release(&explanation->target);
	task_cancel(&explanation->done);
}

void control_explain(struct control_call *call)
{
	struct explanation *explanation = control_call_keep(call, sizeof(*explanation), release);

	if (!explanation)
		return;

	struct control_target *target = &explanation->target;

	task_init(&explanation->done, answer);
	if (!control_target_init(target, call) ||
	    !control_take_headers(call, &target->request.request.fields) ||
	    !control_target_route(target, false))
		return;
	cache_request_explain(control_facts(call)->cache, &target->request.cache,
			      &explanation->report, &explanation->done);
}
