/* The records of the purge log in etcd, and writing them. */
#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/random.h"
#include "purge/feed/etcd.h"

/* A record takes a number for each of its rules, or for each so many bytes if that is more. */
#define BYTES_PER_NUMBER 512

/* After this long without a write, the head is read first, so that a failure is a certain one. */
#define KNOWN_HEAD_MS 200

struct slice etcd_log_key(struct etcd_log_text *key, uint64_t sequence)
{
	(void)snprintf(key->data, sizeof(key->data), ETCD_LOG_PREFIX "%016" PRIx64, sequence);
	return slice_from_string(key->data);
}

static struct slice head_value(struct etcd_log_text *value, const struct purge_position *head)
{
	(void)snprintf(value->data, sizeof(value->data), ETCD_LOG_VERSION " %s",
		       purge_position_format(head).text);
	return slice_from_string(value->data);
}

bool etcd_log_parse_head(struct purge_position *head, struct slice value, struct error *error)
{
	return (slice_equal(slice_cut(&value, ' '), SLICE(ETCD_LOG_VERSION)) &&
		purge_position_parse(head, value) && head->log) ||
	       error_set(error,
			 "the key purges/head is not one that this version of Ringside wrote");
}

bool etcd_log_parse_record(struct purge_record *record, struct slice value)
{
	struct slice header = slice_cut(&value, '\n');

	record->rules = value;
	return slice_equal(slice_cut(&header, ' '), SLICE(ETCD_LOG_VERSION)) &&
	       purge_position_parse(&record->previous, slice_cut(&header, ' ')) &&
	       purge_position_parse(&record->position, header) &&
	       record->position.log == record->previous.log &&
	       record->position.sequence > record->previous.sequence;
}

bool etcd_log_has_head(const struct etcd_result *result)
{
	return result->entry_count && slice_equal(result->entries[0].key, ETCD_LOG_HEAD);
}

bool etcd_log_start(struct etcd_source *self, const struct purge_position *old, struct error *error)
{
	struct purge_position head = { .log = random_u64() | 1 };
	struct etcd_log_text old_value, value;
	struct etcd_condition condition = { .key = ETCD_LOG_HEAD, .target = ETCD_VERSION };
	const struct etcd_operation operations[] = {
		{ .verb = ETCD_PUT, .key = ETCD_LOG_HEAD, .value = head_value(&value, &head) },
		{ .verb = ETCD_DELETE, .key = SLICE(ETCD_LOG_PREFIX), .prefix = true },
	};

	if (old) {
		condition.target = ETCD_VALUE;
		condition.value = head_value(&old_value, old);
	}
	return etcd_transact(self->etcd,
			     &(struct etcd_transaction){ &condition, 1, operations,
							 .then_count = ARRAY_LENGTH(operations) },
			     NULL, error);
}

static bool read_head(struct etcd_source *self, struct error *error)
{
	struct etcd_result result;

	if (!etcd_run(self->etcd, &(struct etcd_operation){ .key = ETCD_LOG_HEAD }, &result, error))
		return false;

	bool found = etcd_log_has_head(&result)
			     ? etcd_log_parse_head(&self->head, result.entries[0].value, error)
			     : error_set(error, "it has no purge log yet");

	etcd_result_release(&result);
	return found;
}

/* Adds the record if it goes on from the head, and otherwise reads the head. */
static bool write_record(struct etcd_source *self, const struct purge_record *record,
			 struct etcd_result *result, struct error *error)
{
	uint64_t history = self->feed->config->feed->history, stride = history / 8;
	uint64_t from = record->previous.sequence, to = record->position.sequence;
	struct etcd_log_text old_head, new_head, key, kept;
	struct buffer value = { 0 };

	buffer_printf(&value, ETCD_LOG_VERSION " %s %s\n",
		      purge_position_format(&record->previous).text,
		      purge_position_format(&record->position).text);
	buffer_append(&value, record->rules);

	const struct etcd_operation writes[] = {
		{ ETCD_PUT, ETCD_LOG_HEAD, .value = head_value(&new_head, &record->position) },
		{ ETCD_PUT, etcd_log_key(&key, from), .value = buffer_slice(&value) },
		{ ETCD_DELETE, SLICE(ETCD_LOG_PREFIX), .end = etcd_log_key(&kept, from - history) },
	};
	bool trims = from > history && from / stride != to / stride;
	const struct etcd_condition unchanged = { .key = ETCD_LOG_HEAD,
						  .target = ETCD_VALUE,
						  .value = head_value(&old_head,
								      &record->previous) };
	const struct etcd_transaction transaction = {
		.conditions = &unchanged,
		.condition_count = 1,
		.then = writes,
		.then_count = ARRAY_LENGTH(writes) - !trims,
		.otherwise = &(struct etcd_operation){ .key = ETCD_LOG_HEAD },
		.otherwise_count = 1,
	};
	bool ran = value.failed ? error_set(error, "out of memory")
				: etcd_transact(self->etcd, &transaction, result, error);

	buffer_release(&value);
	return ran;
}

enum purge_result feed_etcd_append(struct feed_source *source, struct slice rules,
				   struct purge_position *position, struct error *error)
{
	struct etcd_source *self = etcd_source(source);
	uint64_t numbers = MAX(purge_count_lines(rules), rules.length / BYTES_PER_NUMBER);
	int64_t deadline_ms = clock_monotonic_ms() + source->patience_ms;
	bool written = false;

	if (clock_monotonic_ms() - self->head_ms > KNOWN_HEAD_MS && !read_head(self, error))
		return PURGE_UNAVAILABLE;
	while (!written && clock_monotonic_ms() < deadline_ms) {
		struct purge_record record = { self->head, self->head, rules };
		struct etcd_result result;

		record.position.sequence += numbers;
		record.position.mark = random_u64();
		self->head_ms = 0;
		if (!write_record(self, &record, &result, error))
			return PURGE_UNCERTAIN;
		written = result.succeeded;
		*position = self->head = record.position;

		bool known = written ||
			     (etcd_log_has_head(&result) &&
			      etcd_log_parse_head(&self->head, result.entries[0].value, error));

		etcd_result_release(&result);
		if (!known)
			break;
		/* An endpoint that fell silent had taken it before the next was asked. */
		written |= purge_position_equal(&self->head, position);
		self->head_ms = clock_monotonic_ms();
	}
	if (!written)
		error_format(error, "the purge log keeps changing");
	return written ? PURGE_DONE : PURGE_UNCERTAIN;
}
