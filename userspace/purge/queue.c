/* Requests to purge, which one thread commits in groups, and the retirement of rules. */
#include "base/log.h"
#include "base/thread.h"
#include "purge/private.h"

METRIC_COUNTER(failures, "ringside_purge_failures_total", "",
	       "Purge requests that the journal, etcd or the parent did not take, or not in time.");

unsigned purge_result_status(enum purge_result result)
{
	static const unsigned statuses[] = {
		[PURGE_DONE] = 200,   [PURGE_INVALID] = 400,	 [PURGE_BUSY] = 503,
		[PURGE_FAILED] = 500, [PURGE_UNAVAILABLE] = 503, [PURGE_UNCERTAIN] = 504,
	};

	return statuses[result];
}

enum purge_result purge_log_commit(struct purge_log *log, struct slice rules,
				   struct purge_position *position, struct error *error)
{
	enum purge_result result;

	pthread_mutex_lock(&log->commit_lock);
	if (log->handover.forward)
		result = log->handover.forward(log->handover.context, rules, position, error);
	else if (log->link && log->link->append)
		result = log->link->append(log->link, rules, position, error);
	else
		result = purge_log_write(log, rules, position, error) ? PURGE_DONE : PURGE_FAILED;
	pthread_mutex_unlock(&log->commit_lock);
	return result;
}

/* Called, and returns, with the lock held. */
static void commit_next_group(struct purge_log *log)
{
	struct purge_group *group = log->filling;
	struct purge_position position = { 0 };
	enum purge_result result = PURGE_FAILED;
	struct error error = { "" };

	log->filling = log->committing;
	log->committing = group;
	pthread_mutex_unlock(&log->lock);
	if (group->lines.failed)
		error_format(&error, "out of memory for purge rules");
	else
		result = purge_log_commit(log, buffer_slice(&group->lines), &position, &error);
	if (result != PURGE_DONE)
		log_throttled("%s", error.text);
	buffer_release(&group->lines);
	pthread_mutex_lock(&log->lock);
	for (struct list *link; (link = list_pop(&group->requests));) {
		struct purge_request *request = CONTAINER_OF(link, struct purge_request, link);

		request->result = result;
		request->sequence += position.sequence - group->count;
		request->position = position;
		request->error = error;
		metric_add(&failures, result != PURGE_DONE);
		wakeup_send(&request->wakeup);
	}
	group->count = 0;
}

/* Called, and returns, with the lock held. */
static void retire(struct purge_log *log)
{
	uint64_t floor = log->wanted_floor;

	log->retirement_due = false;
	pthread_mutex_unlock(&log->lock);
	purge_log_raise_floor(log, floor);
	pthread_mutex_lock(&log->lock);
}

static void *run_committer(void *argument)
{
	struct purge_log *log = argument;

	pthread_mutex_lock(&log->lock);
	for (;;) {
		if (log->retirement_due)
			retire(log);
		if (log->filling->count)
			commit_next_group(log);
		else if (log->closing)
			break;
		else if (!log->retirement_due)
			pthread_cond_wait(&log->has_work, &log->lock);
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
		if (rules[i].kind != PURGE_BY_ZONE && rules[i].text.length > PURGE_MAX_TEXT_BYTES)
			return error_set(error, "a URL, prefix or tag must not be over %d KiB",
					 (int)(PURGE_MAX_TEXT_BYTES / KIB));
	}
	return true;
}

static bool enqueue(struct purge_log *log, struct purge_request *request,
		    const struct purge_rule *rules, size_t count)
{
	struct buffer lines = { 0 };

	for (size_t i = 0; i < count; i++)
		purge_rule_format(&lines, &rules[i]);
	pthread_mutex_lock(&log->lock);

	struct purge_group *group = log->filling;
	bool fits = !lines.failed && count <= PURGE_MAX_WAITING - group->count &&
		    buffer_length(&lines) <= PURGE_MAX_WAITING_BYTES - buffer_length(&group->lines);

	if (fits) {
		buffer_append(&group->lines, buffer_slice(&lines));
		group->count += count;
		request->sequence = group->count; /* within the group, until that has a number */
		list_append(&group->requests, &request->link);
		pthread_cond_signal(&log->has_work);
	}
	pthread_mutex_unlock(&log->lock);
	buffer_release(&lines);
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

bool purge_queue_start(struct purge_log *log, struct error *error)
{
	log->filling = &log->groups[0];
	log->committing = &log->groups[1];
	list_init(&log->filling->requests);
	list_init(&log->committing->requests);
	log->has_committer = thread_start(&log->committer, "purge", run_committer, log, error);
	return log->has_committer;
}

void purge_queue_stop(struct purge_log *log)
{
	if (!log->has_committer)
		return;
	pthread_mutex_lock(&log->lock);
	log->closing = true;
	pthread_cond_signal(&log->has_work);
	pthread_mutex_unlock(&log->lock);
	pthread_join(log->committer, NULL);
	log->has_committer = false;
}
