#include "cache/purge.h"

#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <xxhash.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "base/random.h"
#include "cache/purge_journal.h"

#define X(id, name)                                                                \
	METRIC_COUNTER(applied_##id, "ringside_purges_total", "kind=\"" name "\"", \
		       "Purges that came into force.");
PURGE_KINDS(X)
#undef X
METRIC_COUNTER(failures, "ringside_purge_failures_total", "",
	       "Purge requests that failed because the journal was unwritable or too far behind.");
METRIC_GAUGE(outstanding, "ringside_purge_rules", "", "Purge rules that have not retired.");
METRIC_COUNTER(overflows, "ringside_purge_overflows_total", "",
	       "Times that too many purge rules were outstanding, and the oldest objects went.");

static const struct metric *const applied[] = {
#define X(id, name) &applied_##id,
	PURGE_KINDS(X)
#undef X
};

/* Rules that are committed together, and the requests that wait for them. */
struct group {
	struct purge_entry entries[PURGE_MAX_WAITING];
	size_t count;
	struct list requests;
};

/* Held during a check, so that the committer can tell when nobody reads a replaced table. */
struct reader {
	_Alignas(64) pthread_mutex_t lock;
};

struct purge_log {
	_Atomic uint64_t sequence;
	struct purge_table *_Atomic table;
	uint64_t seed;
	_Atomic int64_t current_until_ms, trusted_until_ms;
	struct purge_position position;
	struct reader readers[METRICS_SHARDS];

	/* The committer's own, but for the identity. */
	struct purge_history history;
	struct purge_journal *journal; /* NULL if the rules are only in memory */
	pthread_t committer;
	bool has_committer;

	/* Guards what follows, and is never held across a disk operation. */
	pthread_mutex_t lock;
	pthread_cond_t has_work;
	struct group *filling, *committing;
	struct purge_status status;
	uint64_t wanted_floor;
	bool retirement_due, closing;

	/* Sequences that were current at the start of this period of lag, and of the last. */
	uint64_t recent_sequence, settled_sequence;
	int64_t period_end_ms;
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

	struct reader *reader = &log->readers[metrics_shard()];

	pthread_mutex_lock(&reader->lock);

	enum purge_effect effect = purge_table_check(log->table, log->seed, subject, sequence);

	pthread_mutex_unlock(&reader->lock);
	return effect;
}

enum purge_standing purge_log_standing(const struct purge_log *log)
{
	int64_t current_until_ms = log->current_until_ms;

	if (current_until_ms == INT64_MAX)
		return PURGE_CURRENT;
	if (!current_until_ms)
		return PURGE_CATCHING_UP;

	int64_t now_ms = clock_monotonic_ms();

	if (now_ms < current_until_ms)
		return PURGE_CURRENT;
	return now_ms < log->trusted_until_ms ? PURGE_STALE : PURGE_REVALIDATING;
}

static struct purge_position purge_log_position(struct purge_log *log)
{
	pthread_mutex_lock(&log->lock);

	struct purge_position position = log->position;

	pthread_mutex_unlock(&log->lock);
	return position;
}

enum purge_trust purge_log_trust(struct purge_log *log, const struct purge_position *asker)
{
	enum purge_standing standing = purge_log_standing(log);

	if (standing != PURGE_CURRENT && standing != PURGE_STALE)
		return PURGE_DOUBTED;
	if (!asker->log)
		return PURGE_TRUSTED;

	struct purge_position own = purge_log_position(log);

	if (purge_position_covers(&own, asker))
		return PURGE_TRUSTED;
	return standing == PURGE_CURRENT && own.log == asker->log ? PURGE_TRUSTED_SOON
								  : PURGE_DOUBTED;
}

struct purge_position purge_log_onward_position(struct purge_log *log,
						const struct purge_position *asker)
{
	struct purge_position own = purge_log_position(log);

	if (purge_position_covers(&own, asker))
		return own;
	/* No node covers two logs, so the request goes all the way to the origin. */
	return own.log == asker->log ? *asker : (struct purge_position){ .log = UINT64_MAX };
}

unsigned purge_result_status(enum purge_result result)
{
	static const unsigned statuses[] = {
		[PURGE_DONE] = 200,   [PURGE_INVALID] = 400,	 [PURGE_BUSY] = 503,
		[PURGE_FAILED] = 500, [PURGE_UNAVAILABLE] = 503, [PURGE_UNCERTAIN] = 504,
	};

	return statuses[result];
}

struct purge_status purge_log_status(struct purge_log *log)
{
	pthread_mutex_lock(&log->lock);

	struct purge_status status = log->status;

	pthread_mutex_unlock(&log->lock);
	return status;
}

static void update_status(struct purge_log *log)
{
	size_t count = purge_table_count(log->history.table);

	metric_add(&outstanding, (int64_t)count - (int64_t)log->status.rule_count);
	log->status = (struct purge_status){
		.sequence = log->history.sequence,
		.floor = purge_table_floor(log->history.table),
		.rule_count = count,
	};
}

static bool replace_table(struct purge_log *log, uint64_t floor, size_t room)
{
	struct purge_table *old = log->history.table;
	struct purge_table *table = purge_table_create(old, floor, room);

	if (!table)
		return false;
	log->table = log->history.table = table;
	for (size_t i = 0; i < ARRAY_LENGTH(log->readers); i++) {
		pthread_mutex_lock(&log->readers[i].lock);
		pthread_mutex_unlock(&log->readers[i].lock);
	}
	purge_table_destroy(old);
	return true;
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

/* No sequence is seen before it is durable, or a crash could give one number to two rules. */
static bool commit(struct purge_log *log, struct group *group, struct error *error)
{
	struct purge_history *history = &log->history;

	for (size_t i = 0; i < group->count; i++)
		group->entries[i].sequence = history->sequence + 1 + i;
	if (!make_room(log, group->count))
		return error_set(error, "out of memory for purge rules");
	if (log->journal && !purge_journal_append(log->journal, group->entries, group->count,
						  purge_table_floor(history->table), error))
		return false;
	for (size_t i = 0; i < group->count; i++) {
		purge_table_add(history->table, &group->entries[i]);
		metric_add(applied[group->entries[i].kind], 1);
	}
	history->sequence += group->count;
	atomic_store_explicit(&log->sequence, history->sequence, memory_order_release);
	return true;
}

/* Called, and returns, with the lock held. */
static void commit_next_group(struct purge_log *log)
{
	struct group *group = log->filling;
	uint64_t base = log->history.sequence;
	struct error error = { "" };

	log->filling = log->committing;
	log->committing = group;
	pthread_mutex_unlock(&log->lock);

	bool done = commit(log, group, &error);

	if (!done)
		log_throttled("%s", error.text);
	pthread_mutex_lock(&log->lock);
	update_status(log);
	for (struct list *link; (link = list_pop(&group->requests));) {
		struct purge_request *request = CONTAINER_OF(link, struct purge_request, link);

		request->result = done ? PURGE_DONE : PURGE_FAILED;
		request->sequence += base;
		request->error = error;
		metric_add(&failures, !done);
		wakeup_send(&request->wakeup);
	}
	group->count = 0;
}

/* Called, and returns, with the lock held. */
static void tidy(struct purge_log *log)
{
	uint64_t floor = log->retirement_due ? log->wanted_floor : 0;

	log->retirement_due = false;
	pthread_mutex_unlock(&log->lock);
	if (floor > purge_table_floor(log->history.table))
		replace_table(log, floor, 0);
	if (log->journal)
		purge_journal_compact(log->journal, &log->history);
	pthread_mutex_lock(&log->lock);
	update_status(log);
}

static void *run_committer(void *argument)
{
	struct purge_log *log = argument;

	pthread_setname_np(pthread_self(), "purge");
	pthread_mutex_lock(&log->lock);
	for (;;) {
		if (log->filling->count) {
			commit_next_group(log);
			tidy(log);
		} else if (log->retirement_due) {
			tidy(log);
		} else if (log->closing) {
			break;
		} else {
			pthread_cond_wait(&log->has_work, &log->lock);
		}
	}
	pthread_mutex_unlock(&log->lock);
	return NULL;
}

void purge_log_retire(struct purge_log *log, uint64_t oldest_sequence, int64_t now_ms)
{
	pthread_mutex_lock(&log->lock);

	const struct purge_status *status = &log->status;
	bool new_period = now_ms >= log->period_end_ms;

	if (new_period) {
		log->settled_sequence = log->recent_sequence;
		log->recent_sequence = status->sequence;
		log->period_end_ms = now_ms + PURGE_RETIREMENT_LAG_MS;
	}

	uint64_t floor = MIN(oldest_sequence, log->settled_sequence);

	/* Retiring copies the table, so within a period it waits until that is worth while. */
	if (floor > status->floor &&
	    (new_period || floor - status->floor >= (status->sequence - status->floor) / 8)) {
		log->wanted_floor = floor;
		log->retirement_due = true;
		pthread_cond_signal(&log->has_work);
	}
	pthread_mutex_unlock(&log->lock);
}

static bool validate(const struct purge_rule *rules, size_t count, struct error *error)
{
	if (!count || count > PURGE_MAX_WAITING)
		return error_set(error, "a request must have 1 to %d purges", PURGE_MAX_WAITING);
	for (size_t i = 0; i < count; i++) {
		if (rules[i].kind == PURGE_BY_TAG && !purge_tag_is_valid(rules[i].text))
			return error_set(error, "a tag must be one word, without spaces or commas");
		if (rules[i].kind != PURGE_BY_ZONE && !rules[i].text.length)
			return error_set(error, "a URL or prefix must not be empty");
	}
	return true;
}

static bool enqueue(struct purge_log *log, struct purge_request *request,
		    const struct purge_rule *rules, size_t count)
{
	pthread_mutex_lock(&log->lock);

	struct group *group = log->filling;
	bool fits = count <= PURGE_MAX_WAITING - group->count;

	if (fits) {
		for (size_t i = 0; i < count; i++)
			group->entries[group->count++] = purge_entry_make(&rules[i], log->seed);
		request->sequence = group->count; /* within the group, until that has a number */
		list_append(&group->requests, &request->link);
		pthread_cond_signal(&log->has_work);
	}
	pthread_mutex_unlock(&log->lock);
	return fits;
}

void purge_log_submit(struct purge_log *log, struct purge_request *request,
		      const struct purge_rule *rules, size_t count, struct task *done)
{
	*request = (struct purge_request){ .log = log };
	list_init(&request->link);
	wakeup_init(&request->wakeup, done);
	if (!validate(rules, count, &request->error)) {
		request->result = PURGE_INVALID;
		task_schedule(done);
	} else if (!enqueue(log, request, rules, count)) {
		request->result = PURGE_BUSY;
		error_format(&request->error, "too many purges are waiting; try again");
		metric_add(&failures, 1);
		task_schedule(done);
	}
}

void purge_request_abandon(struct purge_request *request)
{
	struct purge_log *log = request->log;

	if (!log)
		return;
	pthread_mutex_lock(&log->lock);
	list_remove(&request->link);
	pthread_mutex_unlock(&log->lock);
	wakeup_cancel(&request->wakeup);
	task_cancel(request->wakeup.task);
	request->log = NULL;
}

static struct group *create_group(void)
{
	struct group *group = calloc(1, sizeof(*group));

	if (group)
		list_init(&group->requests);
	return group;
}

static struct purge_log *create_log(void)
{
	struct purge_log *log = aligned_alloc(_Alignof(struct purge_log), sizeof(*log));

	if (!log)
		return NULL;
	*log = (struct purge_log){
		.history.table = purge_table_create(NULL, 0, 0),
		.current_until_ms = INT64_MAX,
		.trusted_until_ms = INT64_MAX,
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.has_work = PTHREAD_COND_INITIALIZER,
		.filling = create_group(),
		.committing = create_group(),
	};
	for (size_t i = 0; i < ARRAY_LENGTH(log->readers); i++)
		pthread_mutex_init(&log->readers[i].lock, NULL);
	random_fill(log->history.identity, PURGE_IDENTITY_BYTES);
	return log;
}

static bool start(struct purge_log *log, struct error *error)
{
	sigset_t all, previous;

	log->seed = XXH3_64bits(log->history.identity, PURGE_IDENTITY_BYTES);
	log->table = log->history.table;

	/* No fetch outlives its process, so the rules that were replayed need no lag. */
	log->sequence = log->recent_sequence = log->history.sequence;
	update_status(log);

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &previous);

	int cause = pthread_create(&log->committer, NULL, run_committer, log);

	pthread_sigmask(SIG_SETMASK, &previous, NULL);
	log->has_committer = !cause;
	return !cause || error_set(error, "cannot start the purge thread: %s", strerror(cause));
}

struct purge_log *purge_log_open(const char *directory, struct error *error)
{
	struct purge_log *log = create_log();

	if (!log || !log->history.table || !log->filling || !log->committing)
		error_format(error, "out of memory for the purge log");
	else if ((!directory ||
		  (log->journal = purge_journal_open(directory, &log->history, error))) &&
		 start(log, error))
		return log;
	purge_log_close(log);
	return NULL;
}

void purge_log_close(struct purge_log *log)
{
	if (!log)
		return;
	if (log->has_committer) {
		pthread_mutex_lock(&log->lock);
		log->closing = true;
		pthread_cond_signal(&log->has_work);
		pthread_mutex_unlock(&log->lock);
		pthread_join(log->committer, NULL);
	}
	metric_add(&outstanding, -(int64_t)log->status.rule_count);
	purge_journal_close(log->journal);
	purge_table_destroy(log->history.table);
	free(log->filling);
	free(log->committing);
	free(log);
}
