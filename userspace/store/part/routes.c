/* The routes under /v1/disks, and the disks in the status. */
#include "control/input.h"
#include "store/part/part.h"

static json_t *describe_head(int64_t segment)
{
	return segment < 0 ? json_null() : json_integer(segment);
}

static json_t *describe_ring(const struct store_disk_status *status)
{
	char map[STORE_MAP_CELLS];
	json_t *segments = json_object();

	for (size_t i = 0; i < status->map_length; i++)
		map[i] = store_ring_name(status->map[i])[0];
	for (unsigned i = 0; i < ARRAY_LENGTH(status->ring_segments); i++)
		json_object_set_new(segments, store_ring_name(i),
				    json_integer(status->ring_segments[i]));
	return json_pack("{sI sI so s{so so} sf ss%}", "segment_bytes",
			 (json_int_t)status->segment_bytes, "segment_count",
			 (json_int_t)status->segment_count, "segments", segments, "heads",
			 "probation", describe_head(status->head_segment[STORE_RING_PROBATION]),
			 "main", describe_head(status->head_segment[STORE_RING_MAIN]), "laps",
			 status->laps, "map", map, status->map_length);
}

static json_t *describe_disk(const struct store_disk_status *status)
{
	json_t *disk = json_pack(
		"{so ss ss so sb ss? so}", "path", control_json_string(status->path), "tier",
		store_tier_name(status->tier), "state", store_disk_state_name(status->state),
		"problem",
		*status->problem.text ? control_json_string(status->problem.text) : json_null(),
		"zero_copy", status->zero_copy, "copy_reason", status->copy_reason, "ring",
		describe_ring(status));

#define X(field, ...) json_object_set_new(disk, #field, json_integer(status->field));
	X(size_bytes)
	X(used_bytes)
	X(queued_bytes)
	X(records)
	X(unsynced_records)
	X(index_capacity)
	X(index_bytes)
	STORE_DISK_COUNTERS(X)
#undef X
	return disk;
}

json_t *store_describe(struct node *node)
{
	const struct node_facts *facts = node_facts(node);
	json_t *disks = json_array();
	struct store_disk_status status;

	for (size_t i = 0; store_disk_status(facts->store, i, &status); i++)
		json_array_append_new(disks, describe_disk(&status));
	return disks;
}

static void run_get_disks(struct control_call *call)
{
	control_reply(call, 200, json_pack("{so}", "disks", store_describe(call->service->node)));
}

static void run_readmit(struct control_call *call)
{
	struct error error;
	struct slice path;

	if (!control_take_text(call, call->input, "path", &path))
		return;
	control_call_note(call, SLICE(""), "disk", path);
	if (store_readmit(control_facts(call)->store, path.data, &error))
		control_reply(call, 202, json_pack("{so}", "path", control_json_text(path)));
	else
		control_reply_fault(call, CONTROL_CONFLICT, "%s", error.text);
}

const struct control_route store_routes[] = {
	{ "GET", "/v1/disks", CONFIG_ROLE_READ, CONTROL_WHOLE_NODE, "", run_get_disks },
	{ "POST", "/v1/disks/readmit", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "path",
	  run_readmit },
	{ 0 },
};
