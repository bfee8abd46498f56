/* POST /v1/purge. All of a call's rules are checked before any is submitted. */
#include "control/access.h"
#include "control/input.h"
#include "control/target.h"
#include "purge/feed/feed.h"
#include "purge/part/part.h"
#include "purge/part/submit.h"
#include "zone/key.h"

#define MAX_BATCH 10000
#define MAX_TIMEOUT_S 3600

/* How long a wait lasts, unless the caller says, beyond the time that a lease takes to run out. */
#define SPARE_WAIT_MS 30000

struct batch {
	struct control_call *call;
	struct buffer rules; /* of struct purge_rule */
	struct arena arena; /* for their text */
	bool soft;
};

static size_t rule_count(const struct batch *batch)
{
	return buffer_length(&batch->rules) / sizeof(struct purge_rule);
}

static bool add_rule(struct batch *batch, enum purge_kind kind, const struct zone_runtime *runtime,
		     struct slice text)
{
	struct purge_rule rule = { kind, batch->soft,
				   arena_copy(&batch->arena, runtime->cache.name),
				   arena_copy(&batch->arena, text) };

	/* With room for any text left, it is not the arena's limit that was met. */
	if (batch->arena.overflowed && batch->arena.room_bytes > 2 * CONTROL_MAX_INPUT_BYTES)
		return control_fail_memory(batch->call);
	if (rule_count(batch) == PURGE_MAX_WAITING || batch->arena.overflowed)
		return control_fail(batch->call, CONTROL_TOO_LARGE,
				    "this makes too many rules; split it, or name the tags' zone");
	buffer_append(&batch->rules, slice_make(&rule, sizeof(rule)));
	return !batch->rules.failed || control_fail_memory(batch->call);
}

static bool add_url(struct batch *batch, enum purge_kind kind, struct slice url)
{
	struct internal_request request;

	/* As the PURGE method takes it. */
	if (slice_ends_with(url, SLICE("*"))) {
		kind = PURGE_BY_PREFIX;
		url.length--;
	}
	if (!control_resolve_url(batch->call, url, &request))
		return false;

	struct purge_rules rules =
		key_purge_rules(request.runtime->zone, (struct purge_rule){ .kind = kind },
				request.request.host, request.request.target, &request.arena);
	bool added = !request.arena.overflowed || control_fail_memory(batch->call);

	for (size_t i = 0; added && i < rules.count; i++)
		added = add_rule(batch, rules.items[i].kind, request.runtime, rules.items[i].text);
	internal_request_release(&request);
	return added;
}

static bool add_tag_to_each_zone(struct batch *batch, struct slice tag)
{
	const struct zone_set *zone_set = batch->call->zone_set;

	for (size_t i = 0; i < zone_set->count; i++)
		if (control_sees_zone(batch->call, zone_set->items[i]->cache.name) &&
		    !add_rule(batch, PURGE_BY_TAG, zone_set->items[i], tag))
			return false;
	return true;
}

static bool take_softness(struct batch *batch, const json_t *item, bool otherwise)
{
	const json_t *soft = json_object_get(item, "soft");

	batch->soft = soft ? json_is_true(soft) : otherwise;
	return !soft || json_is_boolean(soft) ||
	       control_fail(batch->call, CONTROL_BAD_REQUEST, "\"soft\" must be true or false");
}

/* PURGE_KIND_COUNT unless the item has one kind, or a tag and a zone. */
static enum purge_kind find_kind(const json_t *item)
{
	enum purge_kind found = PURGE_KIND_COUNT;

	for (enum purge_kind kind = 0; kind < PURGE_KIND_COUNT; kind++) {
		if (!json_object_get(item, purge_kind_name(kind)) ||
		    (kind == PURGE_BY_ZONE && found == PURGE_BY_TAG))
			continue;
		if (found != PURGE_KIND_COUNT)
			return PURGE_KIND_COUNT;
		found = kind;
	}
	return found;
}

static bool add_item(struct batch *batch, json_t *item, bool soft_by_default)
{
	struct control_call *call = batch->call;
	enum purge_kind kind = find_kind(item);
	struct slice text, zone;

	if (kind == PURGE_KIND_COUNT)
		return control_fail(call, CONTROL_BAD_REQUEST,
				    "a purge is an object with one of \"url\", \"prefix\", \"tag\" "
				    "and \"zone\", or with \"tag\" and \"zone\"");
	if (!control_check_names(call, item, "url prefix tag zone soft") ||
	    !take_softness(batch, item, soft_by_default) ||
	    !control_take_text(call, item, purge_kind_name(kind), &text))
		return false;
	if (kind == PURGE_BY_URL || kind == PURGE_BY_PREFIX)
		return add_url(batch, kind, text);
	if (!json_object_get(item, "zone"))
		return add_tag_to_each_zone(batch, text);
	if (!control_take_text(call, item, "zone", &zone))
		return false;

	const struct zone_runtime *runtime = control_find_zone(call, zone);

	return runtime && add_rule(batch, kind, runtime, text);
}

static bool add_input(struct batch *batch)
{
	struct control_call *call = batch->call;
	json_t *items = json_object_get(call->input, "rules"), *item;
	size_t i;

	if (!items)
		return add_item(batch, call->input, false);
	if (!control_check_names(call, call->input, "rules soft") ||
	    !take_softness(batch, call->input, false))
		return false;
	if (!json_array_size(items))
		return control_fail(call, CONTROL_BAD_REQUEST, "\"rules\" must list some purges");
	if (json_array_size(items) > MAX_BATCH)
		return control_fail(call, CONTROL_TOO_LARGE, "at most %d purges in one call",
				    MAX_BATCH);

	bool soft = batch->soft;

	json_array_foreach(items, i, item)
		if (!add_item(batch, item, soft))
			return false;
	return true;
}

/* Removes these from the input, which is then the rules alone. */
static bool take_wait(struct control_call *call, int64_t *wait_ms)
{
	const json_t *wait = json_object_get(call->input, "wait");
	const json_t *timeout = json_object_get(call->input, "timeout");
	json_int_t timeout_s = json_integer_value(timeout);

	if (wait && !json_is_boolean(wait))
		return control_fail(call, CONTROL_BAD_REQUEST, "\"wait\" must be true or false");
	if (timeout && (!json_is_true(wait) || timeout_s < 1 || timeout_s > MAX_TIMEOUT_S))
		return control_fail(call, CONTROL_BAD_REQUEST,
				    "\"timeout\" goes with \"wait\", and is 1 to %d seconds",
				    MAX_TIMEOUT_S);
	if (json_is_true(wait))
		*wait_ms =
			timeout_s * 1000
				?: SPARE_WAIT_MS + feed_longest_lease_ms(control_facts(call)->feed);
	json_object_del(call->input, "wait");
	json_object_del(call->input, "timeout");
	return true;
}

static void run_purge(struct control_call *call)
{
	struct batch batch = { .call = call };
	int64_t wait_ms = 0;

	arena_init(&batch.arena, 8 * CONTROL_MAX_INPUT_BYTES);
	if (take_wait(call, &wait_ms) && add_input(&batch))
		control_submit_purge(call, (const struct purge_rule *)batch.rules.data,
				     rule_count(&batch), wait_ms);
	buffer_release(&batch.rules);
	arena_release(&batch.arena);
}

const struct control_route purge_routes[] = {
	{ "POST", "/v1/purge", CONFIG_ROLE_PURGE, CONTROL_CHANGES,
	  "url prefix tag zone soft rules wait timeout", run_purge },
	{ 0 },
};
