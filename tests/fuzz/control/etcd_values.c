/* The JSON of etcd's gateway, and the records of members. */
#include "cluster/cluster.h"
#include "cluster/etcd/json.h"
#include "cluster/record.h"
#include "parts.h"

#define ROOT "/"

/* What is put comes back. */
static void check_round_trip(struct slice key, struct slice value)
{
	json_t *pair = etcd_json_operation(
		ROOT, &(struct etcd_operation){ ETCD_PUT, key, .value = value });
	json_t *answer = json_pack("{s[o]}", "kvs", pair);
	struct etcd_result result;
	struct error error;

	json_object_set_new(pair, "mod_revision", etcd_json_number(1));
	assert(etcd_json_result(ROOT, answer, 0, &result, &error) && result.entry_count == 1);
	assert(slice_equal(result.entries[0].key, key));
	assert(slice_equal(result.entries[0].value, value));
	etcd_result_release(&result);
	json_decref(answer);
}

void try_etcd_answer(struct slice input, struct arena *arena)
{
	const int64_t after = 2;
	json_t *answer = json_loadb(input.data, input.length, 0, NULL);
	struct etcd_result result;
	struct error error;

	assert(etcd_json_result(ROOT, answer, after, &result, &error) || !result.entry_count);
	assert(result.count >= 0);
	for (size_t i = 0; i < result.entry_count; i++) {
		const struct etcd_entry *entry = &result.entries[i];

		assert(entry->mod_revision > after);
		assert(!entry->key.data[entry->key.length] &&
		       !entry->value.data[entry->value.length]);
	}
	etcd_result_release(&result);
	json_decref(answer);

	struct slice key = fuzz_take_line(&input, arena);

	check_round_trip(key, input);
}

/* A name, and then its record. */
void try_member(struct slice input, struct arena *arena)
{
	struct slice name = slice_cut(&input, '\n');
	struct etcd_entry entry = { ARENA_JOIN(arena, SLICE(CLUSTER_MEMBERS_PREFIX), name),
				    .value = arena_copy(arena, input) };
	struct member member, again;
	int64_t instance;

	if (!member_decode(&entry, &member, &instance))
		return;
	assert(slice_equal(slice_from_string(member.name), name));
	assert(member.weight >= 1 && member.weight <= CLUSTER_MAX_WEIGHT);

	char *first = member_encode(&member, instance);

	entry.value = slice_from_string(first);
	assert(member_decode(&entry, &again, &instance));

	char *second = member_encode(&again, instance);

	assert(strcmp(first, second) == 0);
	free(first);
	free(second);
}
