/*
 * A witness's answer: its position, and the records that the asker lacks. It promises nothing, and
 * so a witness has nothing to remember across a restart but its journal.
 *
 *	1 POSITION joined|alone
 *	PREVIOUS POSITION LENGTH	and then that many bytes of rules, for each record
 */
#include "purge/feed/outage/outage.h"
#include "purge/handover.h"

/* No further record is begun past this. */
#define ANSWER_BYTES (64 * KIB)

static void write_records_locked(struct feed *feed, struct purge_position position,
				 struct buffer *answer)
{
	for (size_t i = 0; i < CONFIRMATION_MAX_RECORDS && buffer_length(answer) < ANSWER_BYTES;
	     i++) {
		const struct purge_record *next = feed_find_record_locked(feed, position.sequence);

		if (!next || !purge_position_equal(&next->previous, &position))
			return;
		buffer_printf(answer, "%s %s %zu\n", purge_position_format(&next->previous).text,
			      purge_position_format(&next->position).text, next->rules.length);
		buffer_append(answer, next->rules);
		position = next->position;
	}
}

struct slice feed_confirmation_asked(const struct http_fields *request)
{
	return http_fields_get_named(request, SLICE(CONFIRMATION_FIELD));
}

bool feed_confirm(struct feed *feed, struct slice question, struct buffer *answer)
{
	struct purge_position asker;

	if (!feed->outage || !slice_equal(slice_cut(&question, ' '), SLICE(CONFIRMATION_FORMAT)) ||
	    !purge_position_parse(&asker, question))
		return false;

	bool is_joined = cluster_is_joined(feed->cluster, NULL);

	pthread_mutex_lock(&feed->lock);

	/* Once this run has stopped following, its successor may report a later position. */
	bool speaks_for_node = !feed->stopping && !purge_log_is_outrun(feed->purges);

	buffer_printf(answer, CONFIRMATION_FORMAT " %s %s\n",
		      purge_position_format(&feed->position).text, is_joined ? "joined" : "alone");
	write_records_locked(feed, asker, answer);
	pthread_mutex_unlock(&feed->lock);
	return speaks_for_node && !answer->failed;
}

bool confirmation_parse(struct confirmation *confirmation, struct slice text)
{
	struct slice line = slice_cut(&text, '\n');

	confirmation->record_count = 0;
	if (!slice_equal(slice_cut(&line, ' '), SLICE(CONFIRMATION_FORMAT)) ||
	    !purge_position_parse(&confirmation->position, slice_cut(&line, ' ')))
		return false;
	confirmation->is_joined = slice_equal(line, SLICE("joined"));
	while (text.length && confirmation->record_count < CONFIRMATION_MAX_RECORDS) {
		struct purge_record *record = &confirmation->records[confirmation->record_count++];
		uint64_t length;

		line = slice_cut(&text, '\n');
		if (!purge_position_parse(&record->previous, slice_cut(&line, ' ')) ||
		    !purge_position_parse(&record->position, slice_cut(&line, ' ')) ||
		    !slice_to_u64(line, &length) || length > text.length ||
		    record->position.log != record->previous.log ||
		    record->position.sequence <= record->previous.sequence)
			return false;
		record->rules = slice_make(text.data, length);
		text = slice_skip(text, length);
	}
	return !text.length;
}
