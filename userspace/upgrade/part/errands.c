#include <signal.h>
#include <unistd.h>

#include "base/clock.h"
#include "cache/handover.h"
#include "purge/handover.h"
#include "store/format.h"
#include "store/handover.h"
#include "upgrade/part/private.h"

/* It may have to wait for etcd, or for the next upgrade. */
#define PURGE_PATIENCE_MS 60000
#define KEY_WORDS (sizeof(struct store_key) / sizeof(uint64_t))

/* JSON's integers are signed, and carry the same 64 bits. */
static json_t *pack_numbers(const uint64_t *numbers, size_t count)
{
	json_t *list = json_array();

	for (size_t i = 0; i < count; i++) {
		if (json_array_append_new(list, json_integer((json_int_t)numbers[i])) != 0) {
			json_decref(list);
			return NULL;
		}
	}
	return list;
}

static bool unpack_numbers(const struct message *message, const char *name, uint64_t *numbers,
			   size_t count)
{
	const json_t *list = json_object_get(message->body, name);

	for (size_t i = 0; i < count; i++)
		numbers[i] = (uint64_t)json_integer_value(json_array_get(list, i));
	return json_array_size(list) >= count;
}

static json_t *pack_key(const struct store_key *key)
{
	uint64_t words[KEY_WORDS];

	memcpy(words, key, sizeof(words));
	return pack_numbers(words, KEY_WORDS);
}

static bool unpack_key(const struct message *message, const char *name, struct store_key *key)
{
	uint64_t words[KEY_WORDS];
	bool found = unpack_numbers(message, name, words, KEY_WORDS);

	memcpy(key, words, sizeof(words));
	return found;
}

static bool send_put(int channel, const struct store_record *record)
{
	const struct store_placement *place = &record->placement;
	const struct store_order *order = &record->order;
	const uint64_t placement[] = { place->tier, place->affinity, place->object,
				       place->object_bytes };
	const uint64_t playing[] = { order->series, order->number, order->object, order->part,
				     order->rest_bytes };

	return channel_send_bytes(channel,
				  json_pack("{ss so sI so so so}", "type", "put", "key",
					    pack_key(&record->key), "sequence",
					    (json_int_t)record->sequence, "placement",
					    pack_numbers(placement, ARRAY_LENGTH(placement)),
					    "order", pack_numbers(playing, ARRAY_LENGTH(playing)),
					    "next", pack_key(&order->next)),
				  record->payload);
}

static bool unpack_put(const struct message *message, struct store_record *record)
{
	uint64_t place[4], order[5];
	struct store_key next;

	if (!unpack_numbers(message, "placement", place, ARRAY_LENGTH(place)) ||
	    !unpack_numbers(message, "order", order, ARRAY_LENGTH(order)) ||
	    !unpack_key(message, "next", &next) || place[0] > STORE_TIER_HDD)
		return false;
	record->sequence = (uint64_t)message_number(message, "sequence");
	record->placement =
		(struct store_placement){ (enum store_tier)place[0], place[1], place[2], place[3] };
	record->order =
		(struct store_order){ order[0], order[1], order[2], order[3], order[4], next };
	record->blob = message_bytes(message, FORMAT_LARGEST_PAYLOAD_BYTES);
	if (record->blob)
		record->payload = slice_make(record->blob->data, record->blob->size);
	return record->blob;
}

bool errands_send_changes(struct store *store, int channel, size_t limit)
{
	struct store_record change;
	bool sent = true;

	/* What a record replaces has to go, even if the record itself cannot be sent. */
	for (; sent && limit && store_next_change(store, &change); limit--) {
		sent = (change.blob && send_put(channel, &change)) ||
		       channel_send(
			       channel,
			       json_pack("{ss so}", "type", "forget", "key", pack_key(&change.key)),
			       -1);
		blob_drop(change.blob);
	}
	return sent;
}

static void run_change(struct node *node, const struct message *message, bool takes_record)
{
	struct store_record record = { 0 };

	if (!unpack_key(message, "key", &record.key))
		return;
	if (takes_record && unpack_put(message, &record))
		cache_inherit_record(node->facts.cache, &record);
	else
		cache_inherit_removal(node->facts.cache, &record.key);
	blob_drop(record.blob);
}

/* The answer comes on a channel of its own, in which the rules are waiting already. */
enum purge_result errands_forward_purge(void *channel, struct slice rules,
					struct purge_position *position, struct error *error)
{
	enum purge_result result = PURGE_UNCERTAIN;
	struct message answer = { .fd = -1 };
	uint64_t at[4];
	int ends[2];

	if (!channel_pair(ends, error))
		return PURGE_FAILED;

	bool sent = channel_send_bytes(ends[0], json_pack("{ss}", "type", "rules"), rules) &&
		    channel_send(*(int *)channel, json_pack("{ss}", "type", "purge"), ends[1]);

	close(ends[1]);
	error_format(error,
		     "the node was upgraded, and its new process has not answered; repeat it");
	if (sent &&
	    channel_receive(ends[0], &answer, clock_monotonic_ms() + PURGE_PATIENCE_MS) ==
		    CHANNEL_MESSAGE &&
	    unpack_numbers(&answer, "position", at, ARRAY_LENGTH(at))) {
		*position = (struct purge_position){ at[0], at[1], at[2], at[3] };
		result = (enum purge_result)MIN((uint64_t)message_number(&answer, "result"),
						PURGE_UNCERTAIN);
		error_format(error, "%s", message_text(&answer, "error"));
	}
	message_release(&answer);
	close(ends[0]);
	return result;
}

static void run_purge(struct node *node, int channel)
{
	struct purge_position at = { 0 };
	struct error error = { "" };
	struct message message;

	if (channel < 0 || channel_receive(channel, &message, 0) != CHANNEL_MESSAGE)
		return;

	struct blob *rules = message_bytes(&message, PURGE_MAX_WAITING_BYTES);

	message_release(&message);
	if (!rules)
		return;

	enum purge_result result = purge_log_commit(
		node->facts.purges, slice_make(rules->data, rules->size), &at, &error);
	const uint64_t position[] = { at.log, at.sequence, at.mark, at.scope };

	blob_drop(rules);
	(void)channel_send(channel,
			   json_pack("{ss si so so}", "type", "purged", "result", (int)result,
				     "position", pack_numbers(position, ARRAY_LENGTH(position)),
				     "error", control_json_string(error.text)),
			   -1);
}

bool errands_send_signal(int channel, int number)
{
	return channel_send(channel, json_pack("{ss si}", "type", "signal", "number", number), -1);
}

void errands_run(struct node *node, struct message *message, bool is_latest)
{
	if (message_is(message, "put") || message_is(message, "forget"))
		run_change(node, message, is_latest && message_is(message, "put"));
	else if (message_is(message, "purge"))
		run_purge(node, message->fd);
	else if (message_is(message, "signal"))
		kill(getpid(), (int)message_number(message, "number"));
}
