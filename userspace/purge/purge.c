/* The rules in force: how they are checked, and how records of a log add to them. */
#include <stdlib.h>
#include <xxhash.h>

#include "base/log.h"
#include "base/random.h"
#include "purge/private.h"

#define X(id, name)                                                                \
	METRIC_COUNTER(applied_##id, "ringside_purges_total", "kind=\"" name "\"", \
		       "Purges that came into force.");
PURGE_KINDS(X)
#undef X
METRIC_GAUGE(outstanding, "ringside_purge_rules", "", "Purge rules that have not retired.");
METRIC_COUNTER(overflows, "ringside_purge_overflows_total", "",
	       "Times that too many purge rules were outstanding, and the oldest objects went.");
METRIC_COUNTER(gaps, "ringside_purge_gaps_total", "",
	       "Times that purges may have been missed, each of which emptied the cache.");

static const struct metric *const applied[] = {
#define X(id, name) &applied_##id,
	PURGE_KINDS(X)
#undef X
};

const uint8_t *purge_log_identity(const struct purge_log *log)
{
	return log->history.identity;
}

uint64_t purge_log_sequence(const struct purge_log *log)
{
	return atomic_load_explicit(&log->sequence, memory_order_acquire);
}

enum purge_effect purge_log_check(struct purge_log *log, const struct purge_subject *subject,
				  uint64_t sequence)
{
	uint64_t latest = purge_log_sequence(log);

	if (sequence >= latest)
		return sequence == latest ? PURGE_NONE : PURGE_HARD;

	struct purge_reader *reader = &log->readers[metrics_shard()];

	pthread_mutex_lock(&reader->lock);

	enum purge_effect effect = purge_table_check(log->table, log->seed, subject, sequence);

	pthread_mutex_unlock(&reader->lock);
	return effect;
}

struct purge_status purge_log_status(struct purge_log *log)
{
	pthread_mutex_lock(&log->lock);

	struct purge_status status = log->status;

	pthread_mutex_unlock(&log->lock);
	return status;
}

/* No sequence is seen before it is durable, or a crash could give one number to two rules. */
static void publish(struct purge_log *log, const struct purge_position *position)
{
	size_t count = purge_table_count(log->history.table);

	pthread_mutex_lock(&log->lock);
	metric_add(&outstanding, (int64_t)count - (int64_t)log->status.rule_count);
	log->status = (struct purge_status){
		.sequence = log->history.sequence,
		.floor = purge_table_floor(log->history.table),
		.rule_count = count,
	};
	log->position = *position;
	if (log->mirror)
		*log->mirror = log->history.sequence;
	atomic_store_explicit(&log->sequence, log->history.sequence, memory_order_release);
	pthread_mutex_unlock(&log->lock);
}

static void install_table(struct purge_log *log, struct purge_table *table)
{
	struct purge_table *old = log->history.table;

	log->table = log->history.table = table;
	for (size_t i = 0; i < ARRAY_LENGTH(log->readers); i++) {
		pthread_mutex_lock(&log->readers[i].lock);
		pthread_mutex_unlock(&log->readers[i].lock);
	}
	purge_table_destroy(old);
}

static bool replace_table(struct purge_log *log, uint64_t floor, size_t room)
{
	struct purge_table *table = purge_table_create(log->history.table, floor, room);

	if (table)
		install_table(log, table);
	return table;
}

/* The lowest floor that leaves at most `count` rules. */
static uint64_t find_floor(const struct purge_history *history, size_t count)
{
	uint64_t low = purge_table_floor(history->table), high = history->sequence;

	while (low < high) {
		uint64_t middle = low + (high - low) / 2;

		if (purge_table_count_above(history->table, middle) > count)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static bool make_room(struct purge_log *log, size_t count)
{
	const struct purge_table *table = log->history.table;

	if (purge_table_count(table) + count <= PURGE_MAX_RULES)
		return purge_table_room(table) >= count ||
		       replace_table(log, purge_table_floor(table), count);
	if (!replace_table(log, find_floor(&log->history, (size_t)PURGE_MAX_RULES / 4 * 3), count))
		return false;
	log_line("%d purge rules are outstanding, so the oldest quarter retire now, and whatever "
		 "was cached before them counts as purged",
		 PURGE_MAX_RULES);
	metric_add(&overflows, 1);
	return true;
}

static void compact(struct purge_log *log)
{
	if (log->journal)
		purge_journal_compact(log->journal, &log->history);
}

void purge_log_raise_floor(struct purge_log *log, uint64_t floor)
{
	pthread_mutex_lock(&log->writer_lock);
	if (floor > purge_table_floor(log->history.table) && replace_table(log, floor, 0)) {
		compact(log);
		publish(log, &log->position);
	}
	pthread_mutex_unlock(&log->writer_lock);
}

static void conclude(struct purge_log *log, const struct purge_step *step,
		     const struct purge_record *records, size_t count)
{
	log->history.sequence = step->sequence;
	log->history.position = step->position;
	purge_handover_note_change(log);
	publish(log, &step->position);
	if (log->link)
		log->link->applied(log->link, records, count);
	purge_handover_note_position(log);
	compact(log);
}

/* Raises the floor above all that has been stamped, be it stored or still being fetched. */
static bool purge_everything(struct purge_log *log, const struct purge_position *position,
			     struct error *error)
{
	uint64_t sequence = log->history.sequence + 1;
	struct purge_step step = { .sequence = sequence, .floor = sequence, .position = *position };
	struct purge_table *table = purge_table_create(NULL, sequence, 0);

	if (!table)
		return error_set(error, "out of memory for purge rules");
	if (log->journal && !purge_journal_append(log->journal, &step, error)) {
		purge_table_destroy(table);
		return false;
	}
	if (log->history.position.log) {
		log_line("purges may have been missed, because %s; everything that was cached "
			 "counts as purged",
			 log->position.log == position->log
				 ? "the log does not go on from where this node was"
				 : "this node now follows another log");
		metric_add(&gaps, 1);
	}
	install_table(log, table);
	conclude(log, &step, &(struct purge_record){ .position = *position }, 1);
	return true;
}

/* Commits the first `entry_count` of the log's entries, which are those of `records`. */
static bool commit(struct purge_log *log, size_t entry_count, const struct purge_record *records,
		   size_t count, struct error *error)
{
	struct purge_history *history = &log->history;

	for (size_t i = 0; i < entry_count; i++)
		log->entries[i].sequence = history->sequence + 1 + i;
	if (!make_room(log, entry_count))
		return error_set(error, "out of memory for purge rules");

	struct purge_step step = { log->entries, entry_count, history->sequence + entry_count,
				   purge_table_floor(history->table), records[count - 1].position };

	if (log->journal && !purge_journal_append(log->journal, &step, error))
		return false;
	for (size_t i = 0; i < entry_count; i++) {
		purge_table_add(history->table, &log->entries[i]);
		metric_add(applied[log->entries[i].kind], 1);
	}
	conclude(log, &step, records, count);
	return true;
}

/* Adds to the log's entries, and to `count`, unless the rules are unreadable or too many. */
static bool stage(struct purge_log *log, struct slice rules, size_t *count)
{
	char *scratch = malloc(rules.length + 1);
	size_t staged = *count;
	bool whole = scratch;

	while (whole && rules.length) {
		struct purge_rule rule;

		whole = staged < PURGE_MAX_WAITING &&
			purge_rule_parse(&rule, slice_cut(&rules, '\n'), scratch);
		if (whole)
			log->entries[staged++] = purge_entry_make(&rule, log->seed);
	}
	free(scratch);
	if (whole)
		*count = staged;
	return whole;
}

/* As many as one write of the journal takes; 0 on failure. */
static size_t apply_some(struct purge_log *log, const struct purge_record *records, size_t count,
			 struct error *error)
{
	const struct purge_position *position = &log->position;
	size_t taken = 0, entry_count = 0;

	while (taken < count && purge_position_equal(&records[taken].previous, position) &&
	       stage(log, records[taken].rules, &entry_count))
		position = &records[taken++].position;
	if (!taken)
		return purge_everything(log, &records->position, error);
	return commit(log, entry_count, records, taken, error) ? taken : 0;
}

bool purge_log_apply(struct purge_log *log, const struct purge_record *records, size_t count,
		     struct error *error)
{
	unsigned freezes = log->handover.freezes;

	if (!count)
		return true;
	pthread_mutex_lock(&log->writer_lock);
	/* Another process has spoken for the node since these were read. */
	if (freezes != log->handover.freezes || log->handover.role == PURGE_ROLE_RETIRED) {
		pthread_mutex_unlock(&log->writer_lock);
		return error_set(error, "an upgrade came between");
	}
	for (size_t taken = 1; count && taken; records += taken, count -= taken)
		taken = apply_some(log, records, count, error);
	pthread_mutex_unlock(&log->writer_lock);
	return !count;
}

/* Other nodes learn this name, so it must not give the seed away. */
static uint64_t own_log(const struct purge_log *log)
{
	return XXH3_64bits_withSeed(log->history.identity, PURGE_IDENTITY_BYTES, 1) ?: 1;
}

static struct purge_position own_position_after(const struct purge_log *log, size_t count)
{
	return (struct purge_position){ own_log(log), log->history.sequence + count, random_u64(),
					0 };
}

bool purge_log_write(struct purge_log *log, struct slice rules, struct purge_position *position,
		     struct error *error)
{
	size_t count = 0;

	pthread_mutex_lock(&log->writer_lock);

	bool done = stage(log, rules, &count) || error_set(error, "out of memory for purge rules");
	struct purge_record record = { log->position, own_position_after(log, count), rules };

	done = done && commit(log, count, &record, 1, error);
	pthread_mutex_unlock(&log->writer_lock);
	*position = record.position;
	return done;
}

static void set_link(struct purge_log *log, struct purge_link *link)
{
	pthread_mutex_lock(&log->commit_lock);
	pthread_mutex_lock(&log->writer_lock);
	log->link = link;
	pthread_mutex_unlock(&log->writer_lock);
	pthread_mutex_unlock(&log->commit_lock);
}

bool purge_log_link(struct purge_log *log, struct purge_link *link, struct error *error)
{
	struct purge_record fresh_start = { .position = own_position_after(log, 1) };

	if (link->append)
		purge_log_vouch(log, 0, 0);
	else if (log->position.log != own_log(log) && !purge_log_apply(log, &fresh_start, 1, error))
		return false;
	set_link(log, link);
	return true;
}

void purge_log_unlink(struct purge_log *log)
{
	/* Rules that still wait belong to the link's log, not to this node's own. */
	purge_queue_stop(log);
	set_link(log, NULL);
}

static struct purge_log *create_log(void)
{
	struct purge_log *log = aligned_alloc(_Alignof(struct purge_log), sizeof(*log));

	if (!log)
		return NULL;
	*log = (struct purge_log){
		.current_until_ms = INT64_MAX,
		.commit_lock = PTHREAD_MUTEX_INITIALIZER,
		.writer_lock = PTHREAD_MUTEX_INITIALIZER,
		.history.table = purge_table_create(NULL, 0, 0),
		.entries = calloc(PURGE_MAX_WAITING, sizeof(struct purge_entry)),
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.has_work = PTHREAD_COND_INITIALIZER,
	};
	for (size_t i = 0; i < ARRAY_LENGTH(log->readers); i++)
		pthread_mutex_init(&log->readers[i].lock, NULL);
	random_fill(log->history.identity, PURGE_IDENTITY_BYTES);
	return log;
}

static bool start(struct purge_log *log, struct error *error)
{
	const struct purge_history *history = &log->history;
	struct purge_position first = { .log = own_log(log), .sequence = history->sequence };

	log->seed = XXH3_64bits(history->identity, PURGE_IDENTITY_BYTES);
	log->table = history->table;

	/* No fetch outlives its process, so the rules that were replayed need no lag. */
	log->recent_sequence = history->sequence;
	publish(log, history->position.log ? &history->position : &first);
	return purge_queue_start(log, error);
}

struct purge_log *purge_log_open(const char *directory, struct error *error)
{
	struct purge_log *log = create_log();

	if (!log || !log->history.table || !log->entries)
		error_format(error, "out of memory for the purge log");
	else if ((!directory ||
		  (log->journal = purge_journal_open(directory, &log->history, error))) &&
		 start(log, error))
		return log;
	purge_log_close(log);
	return NULL;
}

struct purge_log *purge_log_import(const char *directory, int former_directory_fd, int fd,
				   struct error *error)
{
	struct purge_log *log = create_log();

	if (!log || !log->history.table || !log->entries)
		error_format(error, "out of memory for the purge log");
	else if (purge_journal_import(fd, &log->history, error) &&
		 (!directory || (log->journal = purge_journal_adopt(directory, former_directory_fd,
								    &log->history, error))) &&
		 start(log, error))
		return log;
	purge_log_close(log);
	return NULL;
}

void purge_log_close(struct purge_log *log)
{
	if (!log)
		return;
	purge_queue_stop(log);
	metric_add(&outstanding, -(int64_t)log->status.rule_count);
	purge_handover_release(log);
	purge_journal_close(log->journal);
	purge_table_destroy(log->history.table);
	free(log->entries);
	free(log);
}
